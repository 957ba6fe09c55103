"""The columns of `hybrid` and `fast` that are new or have changed since version 1."""

from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from gputrack.base.parts import State
from gputrack.ops.boxes import padded, sizes

_BELIEF = ("recent", "risk", "identity", "mask_odds", "motion")
_OUTLINING = ("margins", "mask_area", "fit", "lead_steps", "lead_size", "lead_velocity")
_FILTER = ("growth", "least_cover", "truncated", "overhang", *_OUTLINING, *_BELIEF)
_FOREGROUND = ("background", "pan", "odds", "vividness", "coverage", "presence", "distractor")
# By the cells of a correlation filter in version 1 and today: its window's default padding, then
# and today. These are `hybrid`'s and `fast`'s.
_PADDINGS = {(16, 16): (2.4, 2.0), (8, 12): (2.0, 1.8)}


def completed(columns: State, pattern: State) -> State:
    """Add those of them that `pattern`, the columns of one new target, has and `columns` lacks.

    The first view is not to be had any more. The colours and the descriptor as they were saved
    stand in for it. The pattern's first view was blank, so a target that takes its measures from
    there trusts its mask's outline little, and is never searched for by colour.
    """
    if not {"filter.weak_for", "boxes", "hidden", "descriptors"} <= columns.keys():
        return columns
    boxes, descriptors = columns["boxes"], columns["descriptors"]
    names = [f"filter.{n}" for n in _FILTER] + [f"cue1.{n}" for n in _FOREGROUND]
    names += ["cue3.usual", "cue3.recent_usual"]
    new = {n: pattern[n].expand(len(boxes), *pattern[n].shape[1:]) for n in names if n in pattern}
    new |= {"filter.box": boxes, "filter.hidden_for": columns["hidden"], "cue1.window": boxes}
    new |= {"filter.mask_box": boxes}
    new |= {f"cue3.{name}": descriptors for name in ("first", "gallery", "recent")}
    if "cue1.background" in new and "cue1.colors" in columns:
        new |= {"cue1.background": new["cue1.background"] * 0}
        new |= {"cue1.first": columns["cue1.colors"][:, 0]}
    return {name: value.contiguous() for name, value in new.items() if name in pattern} | columns


def regridded(columns: State, pattern: State, padding: float) -> State:
    """Resample version 1's correlation filters, if `pattern` is of today's `hybrid` or `fast`.

    A state does not name its window's padding. It had version 1's default if today's `padding` is
    the default, and otherwise the same as today.
    """
    names = "cue0.recent", "cue0.slow"
    # A recipe that was saved with the state keeps its grid, and has no gallery.
    if not ({*names, "boxes"} <= columns.keys() and {*names, "cue3.gallery"} <= pattern.keys()):
        return columns
    for (old, new), (then, now) in _PADDINGS.items():
        shapes = [{table[name].shape[1:3] for name in names} for table in (columns, pattern)]
        if shapes == [{(old, old)}, {(new, new)}] and (padding == now or old != new):
            size = sizes(columns["boxes"])
            zoom = padded(size, padding) / padded(size, then if padding == now else padding)
            return columns | {name: _resampled(columns[name], zoom, new) for name in names}
    return columns


def _resampled(filters: Tensor, zoom: Tensor, cells: int) -> Tensor:
    """Filters [T, n, n, C] -> [T, cells, cells, C], which span `zoom` [T, 2] times as much."""
    count, old, _, channels = filters.shape
    maps = zoom.new_zeros(count, 2, 3)
    maps[:, :, :2] = zoom.diag_embed()
    grid = affine_grid(maps, [count, channels, cells, cells], align_corners=False)
    new = grid_sample(filters.movedim(3, 1), grid, align_corners=False).movedim(1, 3)
    # A response is a sum over cells, so each of the smaller ones counts for less.
    return (new * (zoom.prod(1) * (old / cells) ** 2)[:, None, None, None]).contiguous()
