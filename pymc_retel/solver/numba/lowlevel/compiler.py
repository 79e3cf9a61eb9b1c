"""Compiler settings for the kernels.

Some of them are private to Numba. Each is used only if it is there, so a release that
drops one makes the solver slower to compile or to run, and no more.
"""

from collections.abc import Callable
from typing import TypeVar

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import codegen, compiler, cpu, types
from numba.core.typing import Signature

Function = TypeVar("Function", bound=Callable[..., object])
Lowering = tuple[Signature, Callable[..., object]]  # what an intrinsic returns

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
