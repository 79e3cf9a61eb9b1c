"""How Numba compiles, caches and calls the kernels. This is speed, not statistics."""

import ctypes
import gc
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from pathlib import Path
from typing import TypeVar

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, cpu
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .._runtime import working

# Compiler settings for the kernels.
#
# Some of them are private to Numba. Each is used only if it is there, so a release that
# drops one makes the solver slower to compile or to run, and no more.

Function = TypeVar("Function", bound=Callable[..., object])
Lowering = tuple[Signature, Callable[..., object]]  # what an intrinsic returns
Values = Sequence[ir.Value]

# Stated in full, since Numba lets a function inherit its caller's flags. Fused
# multiply-add is the only liberty: the kernels rely on NaN, inf and rounding order.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}

# Counting references to the views of one workspace makes small problems take 20% longer.
NO_COUNTING = {"_nrt": False} if hasattr(cpu.CPUTargetOptions, "_nrt") else {}


def _linking_only() -> dict[str, object]:
    """Return the option that leaves inner functions to be optimised once, in the entry point.

    Numba would optimise and assemble them again at every level of the call tree, which
    makes the first compilation about four times as long. Optimising for size, skipping two
    passes and `_part`'s treatment of constants together save another third.
    """
    library = getattr(codegen, "JITCodeLibrary", None)
    hooks = "_optimize_final_module", "_finalize_final_module"
    if not (hasattr(compiler, "Compiler") and all(hasattr(library, hook) for hook in hooks)):
        return {}

    class Part(codegen.JITCodeLibrary):
        _final_module: llvmlite.binding.ModuleRef

        def add_ir_module(self, module: ir.Module) -> None:
            # Loops are either short or in lanes already, so unrolling only bloats them.
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("optsize")
            super().add_ir_module(module)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            # Numba needs the module's globals in memory, so it gets a copy that emits no code.
            whole = self._final_module
            self._final_module = whole.clone()
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"
            super()._finalize_final_module()
            self._final_module = whole

    class PartCompiler(compiler.Compiler):
        def __init__(self, *arguments: object) -> None:
            super().__init__(*arguments)
            self.state.library = Part(self.state.targetctx.codegen(), "part")

        def define_pipelines(self) -> list[object]:
            (pipeline,) = super().define_pipelines()
            unused = "inline_closure_likes", "nopython_rewrites"  # kernels give them no work
            pipeline.passes = [entry for entry in pipeline.passes if entry[0].name() not in unused]
            pipeline.finalize()
            return [pipeline]

    return {"pipeline_class": PartCompiler}


_INTERNAL = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True} | _linking_only()


def _part(function: Function, *, allocates: bool, inline: bool) -> Function:
    # Left unstated, these flags would be inherited from the caller.
    counting = dict.fromkeys(NO_COUNTING, allocates)
    dispatcher = numba.njit(**_INTERNAL, **counting, forceinline=inline)(function)
    resolve = getattr(dispatcher, "get_call_template", None)
    if resolve and (unliteral := getattr(types, "unliteral", None)):
        # Numba would compile the function again for each constant that is passed to it.
        dispatcher.get_call_template = lambda args, kws: resolve(
            tuple(map(unliteral, args)), {k: unliteral(x) for k, x in dict(kws).items()}
        )
    return dispatcher


def allocating(function: Function) -> Function:
    """Compile a function that creates arrays."""
    return _part(function, allocates=True, inline=False)


def compiled(function: Function) -> Function:
    """Compile a function that allocates nothing, and so need not count references."""
    return _part(function, allocates=False, inline=False)


def inlined(function: Function) -> Function:
    """Compile like `compiled`, into each caller. Problems of five rows take 50% longer without."""
    return _part(function, allocates=False, inline=True)


# Compile an entry point once per installation, and never serve stale code.


def source_digest(*paths: Path) -> str:
    """Return a name that changes whenever one of these files does."""
    return sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:16]


def compile_entry(
    function: Callable[..., object], signature: Signature, digest: str
) -> CompileResult:
    """Compile a function, or read it from Numba's cache."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "pymc_retel's solver uses vector instructions, so it cannot run with NUMBA_DISABLE_JIT "
            "set. Unset that environment variable."
        )
    # Numba names cache files after the function, and watches only that function's own
    # file. With the digest in the name, an edit to any other file counts too.
    function.__qualname__ = f"{function.__name__}_{digest}"
    options = OPTIONS | {"no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return _compile(numba.njit(**options)(function), signature)

    # Damaged machine code can load without complaint, so the files carry a checksum.
    folder = Path(dispatcher.stats.cache_path)
    pattern, receipt = f"*{function.__qualname__}*.nb[ci]", folder / f"{function.__qualname__}.sum"
    intact = receipt.exists() and receipt.read_bytes() == _checksum(folder, pattern)
    if not intact:
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
    result = _read_quickly(dispatcher, signature) if intact else None
    if result is not None:
        return result
    result = _compile(dispatcher, signature)
    if not (intact and dispatcher.stats.cache_hits):
        receipt.write_bytes(_checksum(folder, pattern))
    return result


def _read_quickly(
    dispatcher: numba.core.dispatcher.Dispatcher, signature: Signature
) -> CompileResult | None:
    """Read the cache without first loading Numba's whole compiler, which takes 0.2 seconds.

    That is a seventh of a small fit. The way in is private to Numba, and if it has changed, the
    caller takes the usual one.
    """
    try:
        with global_compiler_lock:
            rtsys.initialize(dispatcher.targetctx)
            return dispatcher._cache._load_overload(signature, dispatcher.targetctx)
    except Exception:
        return None


def _checksum(folder: Path, pattern: str) -> bytes:
    try:
        return source_digest(*folder.glob(pattern)).encode()
    except OSError:  # another process is replacing the files
        return b"unreadable"


def _compile(dispatcher: numba.core.dispatcher.Dispatcher, signature: Signature) -> CompileResult:
    collecting = gc.isenabled()
    gc.disable()  # scanning the compiler's many small objects takes 13% longer
    try:
        with working("Compiling, once for this installation"):
            dispatcher.compile(signature)
    finally:
        if collecting:
            gc.enable()
    return dispatcher.overloads[signature.args]


# Call a compiled kernel through its address, as one would a C library.
#
# Linking the kernel into a graph would have LLVM optimise it again for every model. Its caller
# needs only its signature, so a kernel that a model never reaches is never compiled.

_FOUND, _INTERRUPTED, _FAILED = range(3)
_finding = threading.Lock()  # chains in several threads may reach a kernel at once
_symbols: list[object] = []  # compiled code points into these


def call_by_symbol(
    load: Callable[[], CompileResult], signature: Signature, symbol: str
) -> Callable[..., tuple]:
    """Return a function for compiled code, which calls the kernel with a tuple of arguments."""
    address = ctypes.c_void_p()

    @ctypes.CFUNCTYPE(ctypes.c_int32)
    def find() -> int:
        try:
            with _finding:
                kernel = _on_a_large_stack(load)
            address.value = kernel.library.get_pointer_to_function(kernel.fndesc.llvm_func_name)
        except KeyboardInterrupt:
            return _INTERRUPTED
        except Exception:  # no exception can pass through compiled code
            traceback.print_exc()
            return _FAILED
        return _FOUND

    _symbols.extend([address, find])
    llvmlite.binding.add_symbol(f"{symbol}_address", ctypes.addressof(address))
    llvmlite.binding.add_symbol(f"{symbol}_find", ctypes.cast(find, ctypes.c_void_p).value)

    @intrinsic
    def call(_: Context, packed: types.Type) -> Lowering:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
        ) -> ir.Value:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            kernel = builder.bitcast(_address_of(symbol, context, builder), kind.as_pointer())
            arguments = _converted(context, builder, values[0], packed, signature.args)
            status, result = context.call_conv.call_function(
                builder, kernel, signature.return_type, signature.args, arguments
            )
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return result

        return signature.return_type(packed), generate

    return call


def _on_a_large_stack(load: Callable[[], CompileResult]) -> CompileResult:
    """Leave a sampler's own thread, whose stack may be too small for the compiler."""
    if threading.current_thread() is threading.main_thread():
        return load()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(load).result()


def _address_of(symbol: str, context: BaseContext, builder: ir.IRBuilder) -> ir.Value:
    """Read the kernel's address, and have Python find it at the first call."""
    module = builder.module
    name = f"{symbol}_address"
    address = module.globals.get(name) or ir.GlobalVariable(module, cgutils.voidptr_t, name)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
        kind = ir.FunctionType(cgutils.int32_t, [])
        outcome = builder.call(cgutils.get_or_insert_function(module, kind, f"{symbol}_find"), [])
        with builder.if_then(builder.icmp_signed("==", outcome, cgutils.int32_t(_INTERRUPTED))):
            context.call_conv.return_user_exc(builder, KeyboardInterrupt)
        with builder.if_then(builder.icmp_signed("==", outcome, cgutils.int32_t(_FAILED))):
            message = "pymc_retel's solver could not be compiled. The reason is printed above."
            context.call_conv.return_user_exc(builder, RuntimeError, (message,))
    return builder.load(address)


def _converted(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kinds: Sequence, wanted: Sequence
) -> list[ir.Value]:
    """Cast the members of a tuple, and of the tuples in it, to the wanted types."""
    parts = []
    for k, kind in enumerate(wanted):
        part = builder.extract_value(value, k)
        if isinstance(kind, types.BaseTuple):
            members = _converted(context, builder, part, kinds[k], kind)
            parts.append(context.make_tuple(builder, kind, members))
        else:
            parts.append(context.cast(builder, part, kinds[k], kind))
    return parts
