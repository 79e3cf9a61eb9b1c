"""Call a compiled kernel through a symbol, as one would a C library.

Linking the kernel into a graph would have LLVM optimise it again for every model.
"""

import copy
from collections.abc import Callable, Sequence

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .compiler import Lowering


def call_by_symbol(
    load: Callable[[], CompileResult], symbol: str
) -> tuple[Callable[..., tuple], Callable[[], None]]:
    """Return a function that calls the kernel with a tuple of arguments, and one that defines it.

    The second must run in every process, before the compiled caller is loaded.
    """

    @intrinsic
    def call(_: Context, packed: types.Type) -> Lowering:
        compiled = load()
        descriptor = copy.copy(compiled.fndesc)
        descriptor.mangled_name = symbol

        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[ir.Value],
        ) -> ir.Value:
            def convert(value: ir.Value, kinds: Sequence, wanted: Sequence) -> list[ir.Value]:
                parts = []
                for k, kind in enumerate(wanted):
                    part = builder.extract_value(value, k)
                    if isinstance(kind, types.BaseTuple):
                        parts.append(
                            context.make_tuple(builder, kind, convert(part, kinds[k], kind))
                        )
                    else:
                        parts.append(context.cast(builder, part, kinds[k], kind))
                return parts

            converted = convert(arguments[0], packed, compiled.signature.args)
            return context.call_internal(builder, descriptor, compiled.signature, converted)

        return compiled.signature.return_type(packed), generate

    def define() -> None:
        compiled = load()
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, address)

    return call, define
