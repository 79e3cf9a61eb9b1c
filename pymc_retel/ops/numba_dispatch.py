"""The Ops on PyTensor's Numba backend.

A graph calls the solver through a symbol, as it would a C library. Linking the
solver in would have LLVM optimise it again for every model.
"""

import copy
import warnings
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
from numba.extending import intrinsic
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)

from ..solver import kernel
from ..solver.jit import source_digest
from ..solver.kernel import DETAILS, GRADIENTS, NO_COTANGENT, VALUE, unpack_details
from .base import FIELDS, ProblemOp
from .cumulant import CumulantMultiplier
from .curvature import Curvature
from .log_ratio import LogRatio, LogRatioAndGradients
from .multiplier import Multiplier
from .unpack import Unpack

_SYMBOL = f"pymc_retel_solve_batch_{kernel.DIGEST}"
_DIGEST = source_digest(Path(__file__))


@intrinsic
def _solve_batch(_: Any, fields: Any, form: Any, wanted: Any, cotangent: Any) -> Any:
    compiled = kernel.load_kernel()
    descriptor = copy.copy(compiled.fndesc)
    descriptor.mangled_name = _SYMBOL
    problem_type, *other_types = compiled.signature.args

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.cast(builder, builder.extract_value(arguments[0], k), fields[k], wanted_type)
            for k, wanted_type in enumerate(problem_type)
        ]
        problem = context.make_tuple(builder, problem_type, arrays)
        return context.call_internal(
            builder, descriptor, compiled.signature, [problem, *arguments[1:]]
        )

    return compiled.signature.return_type(fields, *other_types), generate


def _link(op: ProblemOp) -> str:
    """Define the symbol, which a cached graph needs too, and return the Op's cache key."""
    compiled = kernel.load_kernel()
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(_SYMBOL, address)
    return f"pymc_retel_{type(op).__name__}_{op.form.name}_{kernel.DIGEST}_{_DIGEST}"


@register_funcify_and_cache_key(LogRatio)
def _log_ratio(op: LogRatio, **_: Any) -> tuple[Any, str]:
    form = op.form.value

    @numba_njit
    def log_ratio(*inputs: np.ndarray) -> np.ndarray:
        return _solve_batch(inputs, form, VALUE, NO_COTANGENT)[0]

    return log_ratio, _link(op)


@register_funcify_and_cache_key(LogRatioAndGradients)
def _log_ratio_and_gradients(op: LogRatioAndGradients, **_: Any) -> tuple[Any, str]:
    form = op.form.value

    @numba_njit
    def log_ratio_and_gradients(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return _solve_batch(inputs, form, GRADIENTS, inputs[FIELDS])

    return log_ratio_and_gradients, _link(op)


@register_funcify_and_cache_key(Unpack)
def _unpack(op: Unpack, **_: Any) -> tuple[Any, str]:
    @numba_njit
    def take(packed: np.ndarray, start: int, like: np.ndarray) -> tuple[np.ndarray, int]:
        return packed[start : start + like.size].copy().reshape(like.shape), start + like.size

    @numba_njit
    def unpack(packed: np.ndarray, *like: np.ndarray) -> tuple[np.ndarray, ...]:
        atoms, end = take(packed, np.intp(0), like[0])
        masses, end = take(packed, end, like[1])
        tau, end = take(packed, end, like[2])
        scale, end = take(packed, end, like[3])
        mu, end = take(packed, end, like[4])
        return atoms, masses, tau, scale, mu, take(packed, end, like[5])[0]

    return unpack, f"pymc_retel_Unpack_{_DIGEST}"


@register_funcify_and_cache_key(Multiplier)
def _multiplier(op: Multiplier, **_: Any) -> tuple[Any, str]:
    form = op.form.value

    @numba_njit(fastmath=False)
    def multiplier(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        values, per_row, packed = _solve_batch(inputs, form, DETAILS, NO_COTANGENT)
        details = unpack_details(values.shape, inputs[0].shape[2], per_row, packed)
        active = details.active > 0
        lam = np.where(active, details.multiplier, 0.0)
        return lam, active, details.log_normalizer, values > -np.inf

    return multiplier, _link(op)


@register_funcify_and_cache_key(CumulantMultiplier)
def _cumulant_multiplier(op: CumulantMultiplier, node: Any, **_: Any) -> tuple[Any, None]:
    return generate_fallback_impl(op, node), None


@register_funcify_and_cache_key(Curvature)
def _curvature(op: Curvature, node: Any, **_: Any) -> tuple[Any, None]:
    # Object mode is the fast way here, so PyTensor's warning would leave nothing to do.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return generate_fallback_impl(op, node), None
