"""The Ops on PyTensor's Numba backend."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)

from ..solver import kernel
from ..solver.compiler import source_digest
from ..solver.kernel import NO_COTANGENT, Output, copy_details
from ..solver.regression import (
    REGRESSION_DIGEST,
    load_regression_kernel,
    solve_regression_by_symbol,
)
from .base import FIELDS, ProblemOp
from .log_ratio import Curvature, LogRatio, LogRatioAndGradients, Rank, Unpack
from .marker import Marker
from .multiplier import CumulantMultiplier, Multiplier
from .regression import RegressionLogRatio

Implementation = tuple[Callable[..., object], str | None]  # with its key in the cache, if any

_DIGEST = source_digest(Path(__file__))
_GRADIENTS, _DETAILS = Output.GRADIENTS.value, Output.DETAILS.value
_solve_batch, _solve_regression = kernel.solve_by_symbol, solve_regression_by_symbol
_contiguous = np.ascontiguousarray


def _link(op: ProblemOp) -> str:
    """Load the solver, which each chain's process would else compile, and return the cache key."""
    kernel.load_kernel()
    return f"pymc_retel_{type(op).__name__}_{op.form.name}_{kernel.DIGEST}_{_DIGEST}"


@register_funcify_and_cache_key(Rank)
@register_funcify_and_cache_key(LogRatio)
def _log_ratio(op: LogRatio | Rank, **_: object) -> Implementation:
    form, request = op.form.value, (Output.RANK if isinstance(op, Rank) else Output.VALUE).value

    @numba_njit
    def log_ratio(*inputs: np.ndarray) -> np.ndarray:
        return _solve_batch((inputs, form, request, NO_COTANGENT))[0]

    return log_ratio, _link(op)


@register_funcify_and_cache_key(LogRatioAndGradients)
def _log_ratio_and_gradients(op: LogRatioAndGradients, **_: object) -> Implementation:
    form = op.form.value

    @numba_njit
    def log_ratio_and_gradients(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return _solve_batch((inputs, form, _GRADIENTS, inputs[FIELDS]))

    return log_ratio_and_gradients, _link(op)


@register_funcify_and_cache_key(RegressionLogRatio)
def _regression(op: RegressionLogRatio, **_: object) -> Implementation:
    form, charged = op.form.value, op.charged
    load_regression_kernel()

    @numba_njit
    def regression(residual: np.ndarray, *constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks, squares, weights, tau, cov, n, instruments, starts, sources, multiples = constants
        given = (
            _contiguous(blocks),
            _contiguous(squares),
            _contiguous(weights),
            _contiguous(tau),
            _contiguous(cov),
            _contiguous(n),
            _contiguous(instruments),
            _contiguous(starts),
            _contiguous(sources),
            _contiguous(multiples),
        )
        results = _solve_regression((_contiguous(residual), given, form, charged))
        return np.asarray(results[0]), results[1]

    return regression, f"pymc_retel_Regression_{form}_{charged}_{REGRESSION_DIGEST}_{_DIGEST}"


@register_funcify_and_cache_key(Marker)
def _marker(op: Marker, **_: object) -> Implementation:
    return numba_njit(lambda *inputs: inputs[0]), f"pymc_retel_Marker_{_DIGEST}"


@register_funcify_and_cache_key(Unpack)
def _unpack(op: Unpack, **_: object) -> Implementation:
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
def _multiplier(op: Multiplier, **_: object) -> Implementation:
    form = op.form.value

    @numba_njit(fastmath=False)
    def multiplier(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        values, per_row, packed = _solve_batch((inputs, form, _DETAILS, NO_COTANGENT))
        details = copy_details(values, inputs[0].shape[2], per_row, packed)
        active = details.active > 0
        lam = np.where(active, details.multiplier, 0.0)
        return lam, active, details.log_normalizer, values > -np.inf

    return multiplier, _link(op)


@register_funcify_and_cache_key(CumulantMultiplier)
def _cumulant_multiplier(op: CumulantMultiplier, node: Apply, **_: object) -> Implementation:
    return generate_fallback_impl(op, node), None


@register_funcify_and_cache_key(Curvature)
def _curvature(op: Curvature, node: Apply, **_: object) -> Implementation:
    # Object mode is the fast way here, so PyTensor's warning would leave nothing to do.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return generate_fallback_impl(op, node), None
