"""A fused function's program as a Triton kernel: one warp a target, on scalars.

A thread for each target would leave most multiprocessors idle at a thousand targets, and Triton's
search for coalesced layouts takes many seconds over so many loads and stores.
"""

import linecache
import math
from collections.abc import Callable
from typing import Any
from zlib import crc32

import triton
import triton.language as tl
from torch import Tensor

from gputrack.ops.fusing.program import BOOL, FLOAT, INT, Node, Program
from gputrack.ops.triton.runtime import launch

_TYPES = {BOOL: "tl.int1", INT: "tl.int64", FLOAT: "tl.float32"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "shl": "<<", "shr": ">>"}
_INFIX |= {"and": "&", "or": "|", "xor": "^", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}


def build(name: str, program: Program, schedule: Any, used: list[int]) -> Callable[..., Any]:
    """Write `program`, which reads the inputs `used`, as a kernel; return what launches it."""
    counted = {node.value for _, node, _ in schedule if node.op == "rows"}
    measured = [place for place, k in enumerate(used) if k in counted]
    parameters = [*(f"out{k}" for k in range(len(program.outputs))), *(f"in{k}" for k in used)]
    parameters += [f"rows{used[place]}" for place in measured]
    head = f"def fused_{name}({', '.join(parameters)}):"
    source = "\n    ".join([head, *_body(program, schedule)]) + "\n"
    # Triton reads a kernel's source, which `inspect` also finds in this cache.
    file = f"<fused {name} {crc32(source.encode()):x}>"
    linecache.cache[file] = len(source), None, source.splitlines(True), file
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, file, "exec"), scope)
    kernel = triton.jit(scope[f"fused_{name}"], do_not_specialize=parameters)

    def run(like: Tensor, count: int, inputs: list[Tensor], lengths: list[int]) -> list[Tensor]:
        outputs = [like.new_empty((count, *c.shape), dtype=c.dtype) for c in program.outputs]
        if schedule:
            given = *outputs, *inputs, *(lengths[place] for place in measured)
            launch(kernel, (count,), *given, num_warps=1)
        return outputs

    return run


def _body(program: Program, schedule: Any) -> list[str]:
    lines = ["row = tl.program_id(0).to(tl.int64)"]
    for number, node, stores in schedule:
        lines += [f"v{number} = {_expression(program, node)}"]
        for output, offset in stores:
            width = math.prod(program.outputs[output].shape)
            lines += [f"tl.store(out{output} + row * {width} + {offset}, v{number})"]
    return lines


def _expression(program: Program, node: Node) -> str:
    operands, kind = [f"v{number}" for number in node.operands], _TYPES[node.dtype]
    if node.op in _INFIX:
        return f" {_INFIX[node.op]} ".join(operands)
    if node.op == "const":
        value = node.value if math.isfinite(node.value) else f"float('{node.value}')"
        return f"tl.full((), {value}, {kind})"
    if node.op == "load":
        width = math.prod(program.inputs[node.value].shape)
        value = f"tl.load(in{node.value} + {operands[0]} * {width} + {operands[1]})"
        return f"{value} != 0" if node.dtype == BOOL else value
    if node.op == "cast":
        return f"{operands[0]}.to({kind})"
    if not operands:
        return "row" if node.op == "row" else f"rows{node.value}.to(tl.int64)"
    return f"tl.{'where' if node.op == 'select' else node.op}({', '.join(operands)})"
