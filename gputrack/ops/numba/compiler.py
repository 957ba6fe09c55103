"""How kernels are compiled: each as one LLVM module that is optimised once.

Left to itself, Numba optimises and assembles a function again inside each of its callers, and three
times more for a parallel loop. Here a helper only becomes LLVM code, which its kernel links in, and
the kernel is a plain function that Numba's threads call.
"""

import ast
import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from importlib import resources
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils, codegen, compiler, registry, types

# Numba's annotations count the typing context among a caller's arguments.
intrinsic: Any = extending.intrinsic
_njit: Any = numba.njit
_WORD = ir.IntType(64)


def _source_digest() -> str:
    """Hash the modules from which kernels take their helpers and constants."""
    digest = hashlib.sha256()
    for package in ("gputrack.ops", "gputrack.ops.numba"):
        for file in sorted(resources.files(package).iterdir(), key=lambda file: file.name):
            if file.name.endswith(".py") and file.is_file():
                digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


# Read on import: an upgrade may replace the files while this process still runs the old code.
_SOURCES = _source_digest()


class _Unassembled(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _lower(function: Callable[..., Any], kinds: tuple[Any, ...], math: Any, inline: bool) -> Any:
    target: Any = registry.cpu_target
    flags: Any = compiler.Flags()
    options = {"fastmath": set(math) or False, "forceinline": inline, "error_model": "numpy"}
    target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = _Unassembled(target.target_context.codegen(), function.__name__)
    contexts = target.typing_context, target.target_context
    return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library)


def linked(function: Callable[..., Any], math: tuple[str, ...], inline: bool = False) -> Any:
    """Make `function` callable from compiled code, with LLVM's fast-math flags `math`."""
    own = inspect.signature(function)

    def define(context: Any, *kinds: Any, **named: Any) -> Any:
        result = _lower(
            function, own.bind(*map(types.unliteral, kinds), **named).args, math, inline
        )

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, values)

        return result.signature, generate

    first = inspect.Parameter("_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    define.__signature__ = own.replace(parameters=[first, *own.parameters.values()])  # type: ignore[attr-defined]
    define.__name__, define.__doc__ = function.__name__, function.__doc__
    return intrinsic(define)


def threaded(function: Any) -> Any:
    """Compile `function` as `(threads, *arguments) -> bool`, which is false if it raised.

    With no threads, a call only compiles.
    """

    @intrinsic
    def run(context: Any, threads: Any, arguments: Any) -> Any:
        shared = _shared(function)
        kinds = (*arguments, types.voidptr) if shared else tuple(arguments)
        result = _lower(shared or function, kinds, (), False)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = _borrowed(context, builder, arguments, values[1])
            count = values[0]
            if not shared:
                count = builder.zext(cgutils.is_not_null(builder, count), _WORD)
            return _run_on_threads(context, builder, result, count, given)

        return types.boolean(types.int64, arguments), generate

    # Numba files its cache under a function's name and source, so the entry takes the kernel's.
    source = function.__code__
    code = _entry.__code__.replace(
        co_filename=source.co_filename, co_firstlineno=source.co_firstlineno
    )
    entry = FunctionType(code, {"_run": run, "__name__": function.__module__}, function.__name__)
    # It watches only that file, and would run old code after an upgrade had changed a helper.
    entry.__qualname__ = f"{function.__qualname__}_{_SOURCES}"
    try:
        return _njit(nogil=True, cache=True)(entry)
    except RuntimeError:  # Numba found nowhere to write its cache: compile in every process.
        return _njit(nogil=True)(entry)


def _entry(threads: int, *arguments: Any) -> bool:
    return _run(threads, arguments)  # type: ignore[name-defined]  # noqa: F821


def _shared(function: Any) -> Any:
    """Rewrite a kernel so that the threads take its rows in turn from a counter, its last argument.

    Each thread runs the whole function. That is safe only for a kernel that names some values and
    ends in `for t in prange(n)`. Any other gives None, and runs on one thread.
    """
    try:
        tree: Any = ast.parse(inspect.getsource(function))
    except (OSError, SyntaxError):
        return None
    definition = tree.body[0]
    *before, loop = definition.body[bool(function.__doc__) :]
    writes = [node for line in before for node in ast.walk(line) if hasattr(node, "ctx")]
    if (
        not (isinstance(loop, ast.For) and ast.unparse(loop.iter).startswith("prange("))
        or not all(isinstance(line, ast.Assign) for line in before)
        or any(isinstance(n, ast.Subscript) and isinstance(n.ctx, ast.Store) for n in writes)
    ):
        return None
    row, rows = ast.unparse(loop.target), ast.unparse(loop.iter.args[0])  # type: ignore[attr-defined]
    head = ast.parse(f"{row} = _take(_counter)\nif {row} >= ({rows}): break").body
    definition.body[-1] = ast.While(ast.Constant(True), head + loop.body, [])
    definition.args.args.append(ast.arg("_counter"))
    definition.decorator_list = []
    ast.increment_lineno(ast.fix_missing_locations(tree), function.__code__.co_firstlineno - 1)
    names = function.__globals__ | {"_take": _take}
    exec(compile(tree, function.__code__.co_filename, "exec"), names)
    return names[function.__name__]


@intrinsic
def _take(context: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(values[0], _WORD.as_pointer())
        return builder.atomic_rmw("add", place, _WORD(1), "monotonic")

    return types.int64(counter), generate


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Strip arrays of their reference counts, for which the threads would otherwise contend."""
    if isinstance(kind, types.BaseTuple):
        kinds = list(kind)  # type: ignore[call-overload]
        items = zip(kinds, cgutils.unpack_tuple(builder, value, len(kinds)), strict=True)
        return context.make_tuple(builder, kind, [_borrowed(context, builder, *i) for i in items])
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()


def _run_on_threads(context: Any, builder: Any, result: Any, threads: Any, arguments: Any) -> Any:
    """Emit a call of the lowered kernel `result` on each thread; return whether all ended well."""
    pointer, one = cgutils.voidptr_t, _WORD(1)
    # The counter of rows, whether all is well, and the arguments.
    start = cgutils.make_anonymous_struct(builder, [_WORD(0), cgutils.true_bit, arguments])
    block = cgutils.alloca_once_value(builder, start)

    # Numba's threads call a ufunc's inner loop, whose fourth argument is free for such data.
    work = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [pointer] * 4), "work")
    work.linkage = "internal"
    work.attributes.add("noinline")
    inner = ir.IRBuilder(work.append_basic_block())
    given = inner.bitcast(work.args[3], block.type)
    values = cgutils.unpack_tuple(inner, inner.load(cgutils.gep_inbounds(inner, given, 0, 2)))
    values = [*values, work.args[3]][: len(result.signature.args)]
    context.add_linking_libs([result.library])
    status, _ = context.call_internal_no_propagate(inner, result.fndesc, result.signature, values)
    with inner.if_then(status.is_error):
        inner.store(cgutils.false_bit, cgutils.gep_inbounds(inner, given, 0, 1))
    inner.ret_void()

    null, data = pointer(None), builder.bitcast(block, pointer)
    with builder.if_else(builder.icmp_signed(">", threads, one)) as (several, alone):
        with several:
            size = cgutils.alloca_once_value(builder, threads)
            call = [
                builder.bitcast(work, pointer),
                null,
                builder.bitcast(size, pointer),
                null,
                data,
            ]
            call += [_WORD(0), _WORD(0), builder.trunc(threads, ir.IntType(32))]
            kind = ir.FunctionType(ir.VoidType(), [value.type for value in call])
            pool = cgutils.get_or_insert_function(builder.module, kind, "numba_parallel_for")
            builder.call(pool, call)
        with alone, builder.if_then(cgutils.is_not_null(builder, threads)):
            builder.call(work, [null, null, null, data])
    return builder.load(cgutils.gep_inbounds(builder, block, 0, 1))
