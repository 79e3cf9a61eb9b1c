"""The Ops on PyTensor's JAX backend."""

from collections.abc import Callable

import jax
from pytensor.compile.mode import JAX
from pytensor.graph import Apply, FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from ..solver.jax import kernel as solver
from ..solver.problem import Gradients, Problem
from .base import FIELDS, split
from .log_ratio import FLOATS, Curvature, LogRatio, LogRatioAndGradients, Rank, Unpack, unpack
from .marker import Marker
from .multiplier import CumulantMultiplier, Multiplier
from .regression import RegressionLogRatio


@jax_funcify.register(LogRatio)
def _log_ratio(op: LogRatio, **_: object) -> Callable[..., object]:
    return lambda *inputs: solver.log_ratios(Problem(*inputs), op.form)


@jax_funcify.register(LogRatioAndGradients)
def _log_ratio_and_gradients(op: LogRatioAndGradients, **_: object) -> Callable[..., object]:
    def log_ratio_and_gradients(*inputs: jax.Array) -> tuple[jax.Array, ...]:
        problem, (cotangent,) = split(inputs)

        def log_ratios(fields: Gradients) -> jax.Array:
            return solver.log_ratios(problem._replace(**fields._asdict()), op.form)

        value, pullback = jax.vjp(log_ratios, problem.differentiable())
        by_rows, *others = pullback(cotangent)[0]
        return value, by_rows, jax.numpy.concatenate([x.ravel() for x in others])

    return log_ratio_and_gradients


@jax_funcify.register(Curvature)
def _curvature(op: Curvature, **_: object) -> Callable[..., object]:
    solver.require_double_precision()
    first_derivatives = jax_funcify(LogRatioAndGradients(op.form))

    def curvature(*inputs: jax.Array) -> tuple[jax.Array, ...]:
        def of_floats(*floats: jax.Array) -> tuple[jax.Array, ...]:
            varied = dict(zip(FLOATS, floats, strict=True))
            return first_derivatives(*(varied.get(k, inputs[k]) for k in range(FIELDS + 1)))

        return jax.vjp(of_floats, *(inputs[k] for k in FLOATS))[1](inputs[FIELDS + 1 :])

    return curvature


@jax_funcify.register(Rank)
def _rank(op: Rank, **_: object) -> Callable[..., jax.Array]:
    return lambda *inputs: solver.ranks(Problem(*inputs))


@jax_funcify.register(RegressionLogRatio)
def _regression(op: RegressionLogRatio, node: Apply, **_: object) -> Callable[..., object]:
    residual = node.inputs[0].type()
    graph = FunctionGraph([residual], op.written_out(residual, *node.inputs[1:]))
    JAX.optimizer.rewrite(graph)
    function = jax_funcify(graph)
    return lambda residual, *constants: function(residual)


@jax_funcify.register(Marker)
def _marker(op: Marker, **_: object) -> Callable[..., object]:
    return lambda value, *others: value


@jax_funcify.register(Unpack)
def _unpack(op: Unpack, **_: object) -> Callable[..., object]:
    return lambda packed, *templates: unpack(packed, templates)


@jax_funcify.register(Multiplier)
def _multiplier(op: Multiplier, **_: object) -> Callable[..., object]:
    return lambda *inputs: solver.multipliers(Problem(*inputs), op.form)


@jax_funcify.register(CumulantMultiplier)
def _cumulant_multiplier(op: CumulantMultiplier, **_: object) -> Callable[..., object]:
    raise NotImplementedError(
        "A Cumulant auxiliary is solved in Python, which JAX cannot call. Sample with PyMC's "
        "own NUTS or nutpie, or approximate the auxiliary with `pr.auxiliary.Discrete`."
    )
