// The browser's half of BoxPicker. Boxes are in the frame's pixels, and drawn in per cent.

const SHORTEST = 3; // in screen pixels; a shorter drag is a click

function add(parent, tag, style, properties = {}) {
  const element = Object.assign(document.createElement(tag), properties);
  element.style.cssText = style;
  return parent.appendChild(element);
}

function render({ model, el }) {
  const [width, height] = model.get("_size");
  // An upright video must fit the window too, or a drag would need scrolling.
  const shown = `min(${Math.max(width, 640)}px, ${(80 * width) / height}vh)`;
  const stage = add(el, "div", `position:relative;width:${shown};max-width:100%;
    overflow:hidden;cursor:crosshair;touch-action:none;user-select:none`, { tabIndex: 0 });
  const image = add(stage, "img", "display:block;width:100%;margin:0;pointer-events:none", {
    src: model.get("_image"), alt: "The frame to draw on",
  });
  const layer = add(stage, "div", "position:absolute;inset:0;pointer-events:none");
  const bar = add(el, "div", "display:flex;gap:8px;align-items:center;margin-top:4px");
  const undo = add(bar, "button", "", { textContent: "Undo" });
  const clear = add(bar, "button", "", { textContent: "Clear" });
  const note = add(bar, "span", "");
  const history = [];
  let drag = null;

  const point = (event) => {
    const area = image.getBoundingClientRect();
    const share = (value) => Math.min(Math.max(value, 0), 1);
    return [
      share((event.clientX - area.left) / area.width) * width,
      share((event.clientY - area.top) / area.height) * height,
    ];
  };
  const corners = ([[ax, ay], [bx, by]]) =>
    [Math.min(ax, bx), Math.min(ay, by), Math.max(ax, bx), Math.max(ay, by)];

  function draw() {
    const boxes = model.get("_boxes");
    layer.replaceChildren();
    [...boxes, ...(drag ? [corners(drag)] : [])].forEach(([x1, y1, x2, y2], index) => {
      add(layer, "div", `position:absolute;box-sizing:border-box;border:2px solid yellow;
        left:${(100 * x1) / width}%;width:${(100 * (x2 - x1)) / width}%;
        top:${(100 * y1) / height}%;height:${(100 * (y2 - y1)) / height}%;
        color:yellow;font:12px sans-serif;text-shadow:0 0 2px black`, { textContent: index + 1 });
    });
    undo.disabled = !history.length && !boxes.length;
    clear.disabled = !boxes.length;
    note.textContent = `Drag a box round each target. Boxes: ${boxes.length}`;
  }
  function send(boxes) {
    model.set("_boxes", boxes);
    model.save_changes();
  }
  function change(boxes) {
    history.push(model.get("_boxes"));
    send(boxes);
  }
  function stop() {
    drag = null;
    draw();
  }

  stage.onpointerdown = (event) => {
    if (event.button !== 0) return;
    stage.setPointerCapture(event.pointerId);
    drag = [point(event), point(event)];
  };
  function move(event) {
    if (!drag) return;
    drag[1] = point(event);
    draw();
  }
  function release(event) {
    if (!drag) return;
    const box = corners([drag[0], point(event)]);
    const zoom = image.getBoundingClientRect().width / width;
    stop();
    if (Math.min(box[2] - box[0], box[3] - box[1]) * zoom >= SHORTEST) {
      change([...model.get("_boxes"), box]);
    }
  }
  // A drag may end anywhere on the page, and a browser can drop the pointer's capture.
  const listening = new AbortController();
  const options = { capture: true, signal: listening.signal };
  window.addEventListener("pointermove", move, options);
  window.addEventListener("pointerup", release, options);
  stage.onpointercancel = stop;
  stage.onkeydown = (event) => {
    if (event.key === "Escape") stop();
    else if (event.key === "z" && (event.ctrlKey || event.metaKey)) undo.click();
    else return;
    event.stopPropagation(); // the notebook has its own use for these keys
  };
  undo.onclick = () => send(history.pop() ?? model.get("_boxes").slice(0, -1));
  clear.onclick = () => change([]);

  model.on("change:_boxes", draw);
  draw();
  return () => {
    listening.abort();
    model.off("change:_boxes", draw);
  };
}

export default { render };
