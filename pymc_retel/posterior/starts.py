"""Initial values in the bulk of the posterior, where every likelihood is finite."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace

from .._runtime import shows_progress
from ..data.checks import name_rows
from ..data.graphs import interpret, like
from ..estimation.criterion import guiding_covariance
from ..ops import LogRatio
from ..ops.base import split
from ..ops.marker import lowered
from ..solver.problem import Form, Problem
from .approximation import Geometry, find_geometry
from .density import Density, Point
from .nodes import find_solves

_SHARES = np.array([1, 0.9, 0.7, 0.5, 0.25, 0.1, 0])  # of the way from the solution to the mode


@shows_progress("Finding a start")
def find_start(
    model: pm.Model | None = None, *, random_seed: int | np.random.Generator | None = 0
) -> Point:
    """Find initial values with finite density, in the bulk of the posterior.

    `sample` does this by itself; use `find_start` with other samplers. If the moments
    determine their parameters, it returns the approximate mode. Otherwise, as in a
    hierarchical model, it runs short chains, which takes longer.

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
    density = Density(pm.modelcontext(model))
    if not density.variables:
        raise ValueError(
            "The model has no continuous variable to search over. Set `initvals` by hand."
        )
    geometry = find_geometry(density)
    start = finite_point(density, geometry) if geometry and geometry.complete else None
    if start is None:
        near = geometry.mode if geometry else density.start
        start = search(density, near, np.random.default_rng(random_seed))
    return density.natural(start)


def finite_point(density: Density, geometry: Geometry) -> np.ndarray | None:
    """Return the highest point between the approximate mode and the solution of the moments.

    The approximation knows nothing of the hull, so the priors can pull its mode out of it.
    """
    solution = np.where(geometry.free, geometry.solution, geometry.mode)
    best = max(solution + _SHARES[:, None] * (geometry.mode - solution), key=density)
    return best if np.isfinite(density(best)) else None


# Search for the hull by sampling, where no mode can be trusted to lie in the bulk.
#
# Short NUTS chains run with a smooth RETEL standing in for each likelihood, whose auxiliary
# narrows until the chain is inside the hull. Sampling, unlike optimising, does not collapse
# a hierarchical model's variances.

_ROUNDS = 12
_DRAWS_IN_A_ROUND = 200  # of NUTS
_CANDIDATES = 50  # the last of those steps; the earlier ones tune
_TREE_DEPTH = 8  # a rough exploration will do
_SETTLED = 4  # the factor by which a guide's variance may exceed the rows' at the round's end
_ENOUGH_INSIDE = 0.1  # of the candidates; fewer could be a corner of the hull
_NARROWING = 10
_PATIENT_ROUNDS = 3  # after that many, the guides narrow even if they have not settled
_JITTERED_STARTS = 50


def search(density: Density, near: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return an x with finite density, starting from `near` if that is usable."""
    guided = _GuidedModel(density)
    point = density.point(near)
    if not guided.is_usable(point):
        point = guided.first_point(rng)
    step = guided.sampler(point, rng)

    start = None
    narrowing = 1.0
    for attempt in range(_ROUNDS):
        held = guided.hold_covariances(point, narrowing)
        candidates = _run(step, point)[-_CANDIDATES:]
        heights = np.array([guided.true_log_ratio(x) for x in candidates])
        inside = np.isfinite(heights).mean()
        point = candidates[-1]
        if inside > 0:
            start = point = candidates[heights.argmax()]

        # A covariance from far away makes the guide too wide to trust.
        pairs = zip(held, guided.covariances(point), strict=True)
        settled = attempt > 0 and all((np.diag(a) <= _SETTLED * np.diag(b)).all() for a, b in pairs)
        if settled and inside > _ENOUGH_INSIDE:
            break
        if settled or attempt >= _PATIENT_ROUNDS:
            narrowing /= _NARROWING
    if start is None:
        raise RuntimeError(guided.explain_failure(point))
    return density.joined(start)


@np.errstate(all="ignore")  # early trajectories diverge
def _run(step: pm.NUTS, point: Point) -> list[Point]:
    step.reset_tuning()
    draws = []
    for _ in range(_DRAWS_IN_A_ROUND):
        moved, _ = step.step({x.name: point[x.name] for x in step.vars})
        point = point | moved
        draws.append(point)
    return draws


class _GuidedModel:
    """A model with guides: RETEL on each solve's rows, with a covariance that the search sets."""

    def __init__(self, density: Density) -> None:
        self.model = model = density.model
        solves = [x for x in find_solves([density.logp]) if isinstance(x.op, LogRatio)]
        unit = np.ones((1, 1, 1, 1))
        self._covs = [pytensor.shared(unit, shape=(1, 1, None, None)) for _ in solves]
        self._problems = []
        guides = {}
        for solve, cov in zip(solves, self._covs, strict=True):
            problem, _ = split(solve.inputs)
            self._problems.append(self._interpret(list(problem)))
            kept = {x: getattr(problem, x) for x in ("rows", "weights", "codes", "groups")}
            guide = Problem(**kept, tau=np.ones((1, 1)), scale=np.ones((1, 1)), cov=cov)
            guides[solve.outputs[0]] = LogRatio(Form.FULL)(*guide)
        self.logp = graph_replace(density.logp, guides)
        potentials = density.by_values(model.potentials)
        self._report = self._interpret([density.logp, self.logp, *potentials])

    def _interpret(self, outputs: list[Variable]) -> Callable[[Point], list[np.ndarray]]:
        variables = self.model.value_vars
        evaluate = interpret([*variables, *self._covs], outputs)
        return lambda point: evaluate(
            *(point[x.name] for x in variables), *(x.get_value() for x in self._covs)
        )

    def first_point(self, rng: np.random.Generator) -> Point:
        continuous = {self.model.values_to_rvs[x] for x in self.model.continuous_value_vars}
        jittered = make_initial_point_fn(model=self.model, jitter_rvs=continuous)
        for seed in rng.integers(2**30, size=_JITTERED_STARTS):
            point = jittered(seed)
            if self.is_usable(point):
                return point
        raise RuntimeError(
            "Found no start: near the model's initial point the density is not finite even with "
            "RETEL as the likelihood. The moments or another term are NaN or infinite there; "
            "`model.debug()` shows which."
        )

    def sampler(self, point: Point, rng: np.random.Generator) -> pm.NUTS:
        discrete = self.model.discrete_value_vars
        values = {x: like(x, pt.constant(point[x.name])) for x in discrete}
        with pm.Model(model=None) as guided:
            for x in self.model.continuous_value_vars:
                values[x] = like(x, pm.Flat(x.name, shape=point[x.name].shape))
            (logp,) = lowered([graph_replace(self.logp, values, strict=False)], guided.free_RVs)
            pm.Potential("guided density", logp)
            return pm.NUTS(max_treedepth=_TREE_DEPTH, rng=rng)

    def covariances(self, point: Point) -> list[np.ndarray]:
        return [guiding_covariance(Problem(*fields_at(point))) for fields_at in self._problems]

    def hold_covariances(self, point: Point, narrowing: float) -> list[np.ndarray]:
        """Set the guides from a point, and return what was found there."""
        covariances = self.covariances(point)
        for held, cov in zip(self._covs, covariances, strict=True):
            held.set_value(narrowing * cov[None, None])
        return covariances

    def is_usable(self, point: Point) -> bool:
        self.hold_covariances(point, 1.0)
        return bool(np.isfinite(self._report(point)[1]))

    def true_log_ratio(self, point: Point) -> float:
        """Add up the Potentials, or return -inf if the model's density is not finite."""
        logp, _, *potentials = self._report(point)
        return sum(x.sum() for x in potentials) if np.isfinite(logp) else -np.inf

    def explain_failure(self, point: Point) -> str:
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
