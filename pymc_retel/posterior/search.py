"""Search for the hull by sampling, where no mode can be trusted to lie in the bulk.

Short NUTS chains run with a smooth RETEL standing in for each likelihood, whose auxiliary
narrows until the chain is inside the hull. Sampling, unlike optimising, does not collapse
a hierarchical model's variances.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import graph_replace

from ..calibration.guide import guiding_covariance
from ..data.checks import name_rows
from ..data.graphs import interpret
from ..ops import LogRatio
from ..ops.base import FIELDS, split
from ..ops.lowering import lowered
from ..solver.problem import Form, Problem
from .density import Density, Point, like, plain
from .nodes import find_solves

_ROUNDS = 12
_STEPS = 200  # of NUTS in a round; the last quarter are candidates


def search(density: Density, near: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return an x with finite density, starting from `near` if that is usable."""
    guided = _GuidedModel(density)
    point = density.point(near)
    point = point if guided.is_usable(point) else _first_point(density.model, guided, rng)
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
        heights = np.array([guided.true_log_ratio(x) for x in draws[-_STEPS // 4 :]])
        inside = np.isfinite(heights).mean()
        if inside > 0:
            start = point = draws[-len(heights) + int(heights.argmax())]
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
    return density.packing.join([start[x.name] for x in density.variables])


class _Guide:
    """RETEL on a solve's rows, with a covariance that is set from outside."""

    def __init__(self, solve: Apply) -> None:
        self.problem = split(solve.inputs)[0]
        self.cov = pytensor.shared(np.ones((1, 1, 1, 1)), shape=(1, 1, None, None))
        kept = {
            name: getattr(self.problem, name) for name in ("rows", "weights", "codes", "groups")
        }
        guide = Problem(**kept, tau=np.ones((1, 1)), scale=np.ones((1, 1)), cov=self.cov)
        self.log_ratio = LogRatio(Form.FULL)(*guide)


class _GuidedModel:
    """A model's density with guides in place, and the functions that the search needs."""

    def __init__(self, density: Density) -> None:
        self.model = model = density.model
        logp = density.logp
        self.guides = {
            solve.outputs[0]: _Guide(solve)
            for solve in find_solves([logp])
            if isinstance(solve.op, LogRatio)
        }
        self.logp = graph_replace(logp, {x: guide.log_ratio for x, guide in self.guides.items()})
        problems = [x for guide in self.guides.values() for x in guide.problem]
        self._problems = self._interpret([pt.zeros(()), *problems])
        rest = model.replace_rvs_by_values([plain(x) for x in density.potentials])
        self._report = self._interpret([logp, self.logp, *rest])

    def _interpret(self, outputs: list[Variable]) -> Callable[[Point], list[np.ndarray]]:
        variables, covs = self.model.value_vars, [guide.cov for guide in self.guides.values()]
        evaluate = interpret([*variables, *covs], outputs)
        return lambda point: evaluate(
            *(point[x.name] for x in variables), *(x.get_value() for x in covs)
        )

    def sampler(self, point: Point, rng: np.random.Generator) -> pm.NUTS:
        """Make a NUTS step for the guided density, over the model's transformed values."""
        with pm.Model(model=None) as guided:
            values = {
                x: like(x, pt.constant(point[x.name])) for x in self.model.discrete_value_vars
            }
            for x in self.model.continuous_value_vars:
                values[x] = like(x, pm.Flat(x.name, shape=point[x.name].shape))
            pm.Potential(
                "guided density",
                *lowered([graph_replace(self.logp, values, strict=False)], guided.free_RVs),
            )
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
        logp, _, *potentials = self._report(point)
        return sum(x.sum() for x in potentials) if np.isfinite(logp) else -np.inf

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
