"""The Ops on PyTensor's JAX backend."""

from collections.abc import Callable
from typing import Any

import jax
from pytensor.link.jax.dispatch import jax_funcify

from ..solver import jax as solver
from ..solver.problem import Gradients, Problem
from .base import FIELDS
from .cumulant import CumulantMultiplier
from .curvature import FLOATS, Curvature
from .log_ratio import LogRatio, LogRatioAndGradients
from .multiplier import Multiplier
from .unpack import Unpack, unpack


@jax_funcify.register(LogRatio)
def _log_ratio(op: LogRatio, **_: Any) -> Callable[..., Any]:
    return lambda *inputs: solver.log_ratios(Problem(*inputs), op.form)


@jax_funcify.register(LogRatioAndGradients)
def _log_ratio_and_gradients(op: LogRatioAndGradients, **_: Any) -> Callable[..., Any]:
    def log_ratio_and_gradients(*inputs: Any) -> tuple[Any, ...]:
        problem = Problem(*inputs[:FIELDS])

        def log_ratios(fields: Gradients) -> jax.Array:
            return solver.log_ratios(problem._replace(**fields._asdict()), op.form)

        value, pullback = jax.vjp(log_ratios, problem.differentiable())
        by_rows, *others = pullback(inputs[FIELDS])[0]
        return value, by_rows, jax.numpy.concatenate([x.ravel() for x in others])

    return log_ratio_and_gradients


@jax_funcify.register(Curvature)
def _curvature(op: Curvature, **_: Any) -> Callable[..., Any]:
    solver.require_double_precision()
    first_derivatives = jax_funcify(LogRatioAndGradients(op.form))

    def curvature(*inputs: Any) -> tuple[Any, ...]:
        def of_floats(*floats: Any) -> tuple[Any, ...]:
            varied = dict(zip(FLOATS, floats, strict=True))
            return first_derivatives(*(varied.get(k, inputs[k]) for k in range(FIELDS + 1)))

        return jax.vjp(of_floats, *(inputs[k] for k in FLOATS))[1](inputs[FIELDS + 1 :])

    return curvature


@jax_funcify.register(Unpack)
def _unpack(op: Unpack, **_: Any) -> Callable[..., Any]:
    return lambda packed, *templates: unpack(packed, templates)


@jax_funcify.register(Multiplier)
def _multiplier(op: Multiplier, **_: Any) -> Callable[..., Any]:
    return lambda *inputs: solver.multipliers(Problem(*inputs), op.form)


@jax_funcify.register(CumulantMultiplier)
def _cumulant_multiplier(op: CumulantMultiplier, **_: Any) -> Callable[..., Any]:
    raise NotImplementedError(
        "A Cumulant auxiliary is solved in Python, which JAX cannot call. Sample with PyMC's "
        "own NUTS or nutpie, or approximate the auxiliary with `pr.auxiliary.Discrete`."
    )
