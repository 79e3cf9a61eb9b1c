"""Initial values at which a likelihood with a bounded support is finite."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import graph_replace

from ..data.checks import name_rows
from ..estimation.guide import guiding_covariance
from ..ops import LogRatio
from ..ops.base import FIELDS
from ..solver.problem import Form, Problem
from .nodes import find_solves

_ROUNDS = 12
_STEPS = 200  # of NUTS in a round; the last quarter are candidates

Point = dict[str, np.ndarray]


def find_start(model: pm.Model | None = None, *, random_seed: Any = 0) -> Point:
    """Find initial values with finite density, in the bulk of the posterior.

    It runs short NUTS chains with a smooth RETEL standing in for each likelihood, and
    narrows that RETEL's auxiliary until the chain is inside the hull.
    Sampling, unlike optimising, does not collapse a hierarchical model's variances.

    Parameters
    ----------
    model : Model, optional
        The default is the enclosing model.
    random_seed : int or Generator, default 0

    Returns
    -------
    dict
        For ``pm.sample(initvals=start, init="adapt_diag")``. That `init` turns off the
        jitter, which would throw the start out of the hull. Discrete variables keep
        their usual initial values.

    Raises
    ------
    RuntimeError
        If it finds no such point.

    Examples
    --------
    >>> y = np.array([101.00, 101.02, 101.05, 101.07, 101.10])
    >>> with pm.Model():
    ...     fit = pr.ETEL("fit", y - pm.Normal("theta", 0, 100))
    ...     start = pr.find_start()
    >>> bool(101.0 < start["theta"] < 101.1)
    True
    """
    model = pm.modelcontext(model)
    if not model.continuous_value_vars:
        raise ValueError(
            "The model has no continuous variable to search over. Set `initvals` by hand."
        )
    rng = np.random.default_rng(random_seed)
    guided = _GuidedModel(model)
    point = _first_point(model, guided, rng)
    step = guided.sampler(point, rng)

    start, narrowing = None, 1.0
    for attempt in range(_ROUNDS):
        held = guided.hold_covariances(point, narrowing)
        step.reset_tuning()
        draws = []
        for _ in range(_STEPS):
            with np.errstate(all="ignore"):  # early trajectories diverge
                point = point | step.step({x.name: point[x.name] for x in step.vars})[0]
            draws.append(point)
        scores = np.array([guided.true_log_ratio(x) for x in draws[-_STEPS // 4 :]])
        inside = np.isfinite(scores).mean()
        if inside > 0:
            start = point = draws[-len(scores) + int(scores.argmax())]
        # A covariance from far away makes the guide too wide to trust.
        settled = all(
            np.all(np.diagonal(old) <= 4 * np.diagonal(new))
            for old, new in zip(held, guided.covariances(point), strict=True)
        )
        if settled and attempt > 0 and inside > 0.1:
            break
        if attempt > 2 or (settled and attempt > 0):
            narrowing /= 10
    if start is None:
        raise RuntimeError(guided.explain_failure(point))
    return guided.untransformed(start)


class _Guide:
    """RETEL on a solve's rows, with a covariance that is set from outside."""

    def __init__(self, solve: Apply) -> None:
        self.problem = Problem(*solve.inputs[:FIELDS])
        self.cov = pytensor.shared(np.ones((1, 1, 1, 1)), shape=(1, 1, None, None))
        (rows, weights, *_, codes, groups), one = self.problem, np.ones((1, 1))
        guide = Problem(rows, weights, tau=one, scale=one, cov=self.cov, codes=codes, groups=groups)
        self.log_ratio = LogRatio(Form.FULL)(*guide)


class _GuidedModel:
    """A model's density with guides in place, and the functions that the search needs."""

    def __init__(self, model: pm.Model) -> None:
        self.model, logp = model, model.logp()
        self.guides = {
            solve.outputs[0]: _Guide(solve)
            for solve in find_solves([logp])
            if isinstance(solve.op, LogRatio)
        }
        self.logp = graph_replace(logp, {x: guide.log_ratio for x, guide in self.guides.items()})
        problems = [x for guide in self.guides.values() for x in guide.problem]
        self._problems = self._compile([pt.zeros(()), *problems])
        rest = model.replace_rvs_by_values([*model.potentials, *model.free_RVs])
        self._report = self._compile([logp, self.logp, *rest])

    def _compile(self, outputs: list[Variable]) -> Any:
        return self.model.compile_fn(
            outputs, inputs=self.model.value_vars, on_unused_input="ignore"
        )

    def sampler(self, point: Point, rng: np.random.Generator) -> Any:
        """Make a NUTS step for the guided density, over the model's transformed values."""
        with pm.Model(model=None):
            values = {x: pt.constant(point[x.name]) for x in self.model.discrete_value_vars}
            for x in self.model.continuous_value_vars:
                values[x] = pm.Flat(x.name, shape=point[x.name].shape)
            pm.Potential("guided density", graph_replace(self.logp, values, strict=False))
            return pm.NUTS(max_treedepth=8, rng=rng)

    def covariances(self, point: Point) -> list[np.ndarray]:
        """Compute each guide's covariance at a point."""
        fields = self._problems(point)[1:]
        problems = (Problem(*fields[k : k + FIELDS]) for k in range(0, len(fields), FIELDS))
        return [guiding_covariance(problem) for problem in problems]

    def hold_covariances(self, point: Point, narrowing: float) -> list[np.ndarray]:
        """Set the guides from a point, and return what was found there."""
        covariances = self.covariances(point)
        for guide, cov in zip(self.guides.values(), covariances, strict=True):
            guide.cov.set_value(narrowing * cov[None, None])
        return covariances

    def is_usable(self, point: Point) -> bool:
        """Tell whether the guided density is finite at a point."""
        self.hold_covariances(point, 1.0)
        return bool(np.isfinite(self._report(point)[1]))

    def true_log_ratio(self, point: Point) -> float:
        """Add up the Potentials, or return -inf if the model's density is not finite."""
        logp, _, *rest = self._report(point)
        potentials = rest[: len(self.model.potentials)]
        return sum(x.sum() for x in potentials) if np.isfinite(logp) else -np.inf

    def untransformed(self, point: Point) -> Point:
        """Name a point as `initvals` expects."""
        values = self._report(point)[2 + len(self.model.potentials) :]
        return {x.name: np.array(v) for x, v in zip(self.model.free_RVs, values, strict=True)}

    def explain_failure(self, point: Point) -> str:
        """Say which likelihoods stayed at -inf."""
        failed = [
            f"'{x.name}'" + (f" in {name_rows(~np.isfinite(v), 'group')}" if v.ndim else "")
            for x, v in zip(self.model.potentials, self._report(point)[2:], strict=False)
            if not np.isfinite(v).all()
        ]
        return (
            f"Found no start: {', '.join(failed)} stayed at -inf, because zero was never inside "
            "the convex hull of the moments. There may be too few rows (it takes more than there "
            "are moments, in every group), moments that contradict each other, or a prior that "
            "excludes the data. pr.RETEL needs no hull and is finite everywhere."
        )


def _first_point(model: pm.Model, guided: _GuidedModel, rng: np.random.Generator) -> Point:
    continuous = {model.values_to_rvs[x] for x in model.continuous_value_vars}
    jittered = make_initial_point_fn(model=model, jitter_rvs=continuous)
    for seed in rng.integers(2**30, size=50):
        if guided.is_usable(point := jittered(seed)):
            return point
    raise RuntimeError(
        "Found no start: near the model's initial point the density is not finite even with "
        "RETEL as the likelihood. The moments or another term are NaN or infinite there; "
        "`model.debug()` shows which."
    )
