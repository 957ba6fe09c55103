"""A fused function's program as one loop over the targets, compiled by the LLVM that Numba has.

That takes a fraction of a second, so nothing is cached on disk.
"""

import ctypes
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import binding as llvm
from torch import Tensor

from gputrack.ops.fusing.program import BOOL, FLOAT, INT, Column, Node, Program

_TYPES = {BOOL: "i1", INT: "i64", FLOAT: "float"}
_STORED = _TYPES | {BOOL: "i8"}
_ARRAYS = {BOOL: np.bool_, INT: np.int64, FLOAT: np.float32}
_FUNCTIONS = {op: op for op in ("floor", "sqrt", "exp", "log", "sin", "cos")} | {"abs": "fabs"}
_ON_FLOATS = {op: f"f{op}" for op in ("add", "sub", "mul", "div")}
_ON_FLOATS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_ON_INTEGERS = {op: op for op in ("add", "sub", "mul", "and", "or", "xor", "shl")}
_ON_INTEGERS |= {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "ne": "icmp ne"}
_ON_INTEGERS |= {"rem": "srem", "shr": "ashr"}
_CASTS = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp"}
# It keeps the GIL: beside busy threads, getting that back would take longer than the kernel.
_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_char_p)


def build(name: str, program: Program, schedule: Any, used: list[int]) -> Callable[..., Any]:
    """Compile `program`, which reads the inputs `used`; return what runs it."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(llvm.get_host_cpu_name(), _features(), opt=0, jit=True)
    module = llvm.parse_assembly(_source(program, schedule, used))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    function: Any = _SIGNATURE(engine.get_function_address("run"))
    function.engine = engine  # which owns the code
    pack = struct.Struct(f"{1 + 2 * len(used) + len(program.outputs)}Q").pack
    layouts = [(column.shape, _ARRAYS[column.dtype]) for column in program.outputs]

    def run(like: Tensor, count: int, inputs: list[Tensor], lengths: list[int]) -> list[Tensor]:
        # Half the time of torch.empty, which here is more than the kernel's.
        outputs = [torch.from_numpy(np.empty((count, *shape), kind)) for shape, kind in layouts]
        if count:
            function(pack(count, *lengths, *map(Tensor.data_ptr, inputs + outputs)))
        return outputs

    return run


def _features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask every processor.
        return ""


def _source(program: Program, schedule: Any, used: list[int]) -> str:
    """The one argument is an array: T, the inputs' lengths, their addresses, and the outputs'."""
    lines = [f"declare float @llvm.{name}.f32(float)" for name in _FUNCTIONS.values()]
    lines += ["define void @run(i64* %words) {", "start:"]
    words = ["count", *(f"rows{k}" for k in used), *(f"in{k}" for k in used)]
    words += [f"out{k}" for k in range(len(program.outputs))]
    for place, word in enumerate(words):
        lines += [f"%{word}.at = getelementptr i64, i64* %words, i64 {place}"]
        lines += [f"%{word} = load i64, i64* %{word}.at, align 1"]
    lines += ["br label %loop", "loop:", "%row = phi i64 [0, %start], [%next, %loop]"]
    names: dict[int, str] = {}
    rows: dict[tuple[str, str], str] = {}

    def address(name: str, start: str, column: Column, row: str, offset: str) -> None:
        """Define `name.at`. Nothing optimises this code, so each row is found only once."""
        kind = _STORED[column.dtype]
        if (first := rows.setdefault((start, row), f"{name}.row")) == f"{name}.row":
            lines.append(f"{name}.start = inttoptr i64 {start} to {kind}*")
            lines.append(f"{name}.skip = mul i64 {row}, {math.prod(column.shape)}")
            lines.append(f"{first} = getelementptr {kind}, {kind}* {name}.start, i64 {name}.skip")
        lines.append(f"{name}.at = getelementptr {kind}, {kind}* {first}, i64 {offset}")

    for number, node, stores in schedule:
        own, operands = f"%v{number}", [names[n] for n in node.operands]
        names[number] = _literal(node) or own
        if node.op == "load":
            address(own, f"%in{node.value}", program.inputs[node.value], *operands)
            if node.dtype == BOOL:
                lines += [
                    f"{own}.byte = load i8, i8* {own}.at",
                    f"{own} = icmp ne i8 {own}.byte, 0",
                ]
            else:
                lines += [f"{own} = load {_TYPES[node.dtype]}, {_TYPES[node.dtype]}* {own}.at"]
        elif operands:
            lines += [_instruction(own, node, program.nodes[node.operands[-1]].dtype, operands)]
        for output, offset in stores:
            at, value, kind = f"%s{output}.{offset}", names[number], _STORED[node.dtype]
            address(at, f"%out{output}", program.outputs[output], "%row", str(offset))
            if node.dtype == BOOL:
                lines += [f"{at}.byte = zext i1 {value} to i8"]
                value = f"{at}.byte"
            lines += [f"store {kind} {value}, {kind}* {at}.at"]
    lines += ["%next = add i64 %row, 1", "%more = icmp slt i64 %next, %count"]
    return "\n".join([*lines, "br i1 %more, label %loop, label %end", "end:", "ret void", "}"])


def _literal(node: Node) -> str | None:
    if node.op != "const":
        return {"row": "%row", "rows": f"%rows{node.value}"}.get(node.op)
    if node.dtype == FLOAT:
        return f"0x{struct.pack('>d', node.value).hex()}"
    return str(node.value).lower()


def _instruction(name: str, node: Node, given: torch.dtype, operands: list[str]) -> str:
    kind, first = _TYPES[given], operands[0]
    if node.op == "select":
        return f"{name} = select i1 {first}, {kind} {operands[1]}, {kind} {operands[2]}"
    if node.op == "cast" and given == FLOAT:
        # A NaN must become some number, and not leave all that follows undefined.
        return f"{name}.any = fptosi float {first} to i64\n{name} = freeze i64 {name}.any"
    if node.op == "cast":
        return f"{name} = {_CASTS[given, node.dtype]} {kind} {first} to {_TYPES[node.dtype]}"
    if node.op in _FUNCTIONS:
        return f"{name} = call float @llvm.{_FUNCTIONS[node.op]}.f32(float {first})"
    operation = (_ON_FLOATS if given == FLOAT else _ON_INTEGERS)[node.op]
    return f"{name} = {operation} {kind} {first}, {operands[1]}"
