"""Compiler settings for the kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.misc import unliteral
from numba.core.typing import Signature

Function = TypeVar("Function", bound=Callable[..., object])
Lowering = tuple[Signature, Callable[..., object]]  # what an intrinsic returns

# Stated in full, since Numba lets a function inherit its caller's flags. Fused
# multiply-add is the only liberty: the kernels rely on NaN, inf and rounding order.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


class _Part(JITCodeLibrary):
    """Code that is only ever linked into the entry point, and optimised there.

    Numba would optimise and assemble it again at every level of the call tree, which
    triples the compile time. Should these hooks go away, that is all that happens.
    """

    def add_ir_module(self, module: Any) -> None:
        # Loops are either short or in lanes already, so unrolling only bloats them.
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba needs the module's globals in memory, so it gets a copy that emits no code.
        whole: Any = self._final_module  # type: ignore[has-type]
        self._final_module = whole.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = whole


class _PartCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Part(self.state.targetctx.codegen(), "part")

    def define_pipelines(self) -> list[Any]:
        """Leave out the passes for closures and array expressions, which kernels do not use."""
        (pipeline,) = super().define_pipelines()
        unused = "inline_closure_likes", "nopython_rewrites"
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].name() not in unused]
        pipeline.finalize()
        return [pipeline]


_INTERNAL = OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _PartCompiler,
}


def _compile_part(function: Function, allocates: bool, inline: bool) -> Function:
    # Left unstated, `forceinline` is inherited too, and all becomes one huge function.
    dispatcher = numba.njit(**_INTERNAL, _nrt=allocates, forceinline=inline)(function)
    resolve = dispatcher.get_call_template
    # Numba would compile the function again for each constant that is passed to it.
    dispatcher.get_call_template = lambda args, kws: resolve(
        tuple(map(unliteral, args)), {name: unliteral(kind) for name, kind in kws.items()}
    )
    return dispatcher


def allocating(function: Function) -> Function:
    """Compile a function that creates arrays."""
    return _compile_part(function, allocates=True, inline=False)


def compiled(function: Function) -> Function:
    """Compile a function that allocates nothing, and so need not count references."""
    return _compile_part(function, allocates=False, inline=False)


def inlined(function: Function) -> Function:
    """Compile like `compiled`, into each caller, for the sake of small problems."""
    return _compile_part(function, allocates=False, inline=True)
