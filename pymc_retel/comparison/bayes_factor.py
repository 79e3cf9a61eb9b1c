"""Weigh doubtful moment conditions by marginal likelihood (Chib, Shin and Simoni, 2018).

The model that doubts a condition does not delete it. It lets that moment have a mean v of its own,
so that both models have the same rows, and can share one calibration.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import optimize, special, stats
from scipy.linalg import block_diag

from .._runtime import shows_progress
from ..calibration.conditions import Conditions, square_root, whitener_of
from ..calibration.roots import find_root
from ..calibration.rule import require_pilot
from ..data.checks import listing
from ..likelihoods.components import Component, Method
from ..likelihoods.retel import RETEL
from ..model import Model
from ..posterior.approximation import find_geometry
from ..posterior.density import Density
from ..posterior.nodes import Node

_PROPOSAL_DF = 4  # its tails must be heavier than the posterior's
_TRIAL_ROUNDS, _TRIAL_DRAWS = 3, 500  # that fit the proposal, and are thrown away
_LEAST_EFFECTIVE = 50  # draws, without which the Monte Carlo error is itself unreliable


class BayesFactor(NamedTuple):
    """The evidence for some moment conditions.

    Attributes
    ----------
    log : float
        The log Bayes factor. It is positive if the data favour trusting the conditions.
    error : float
        Its Monte Carlo standard error.

    Examples
    --------
    >>> pr.BayesFactor(log=2.3, error=0.02)
    Log Bayes factor 2.30 ± 0.02, for the doubted conditions
    """

    log: float
    error: float

    def __repr__(self) -> str:
        side = "for" if self.log > 0 else "against"
        return f"Log Bayes factor {self.log:.2f} ± {self.error:.2f}, {side} the doubted conditions"


@shows_progress("Integrating")
def bayes_factor(
    model: Model | pm.Model,
    doubted: Sequence[int | str] | int | str,
    *,
    scale: float = 1.0,
    draws: int = 4000,
    random_seed: int | np.random.Generator | None = None,
) -> BayesFactor:
    """Compare a model with the one in which some of its moment conditions need not hold.

    Both get the calibrated RETEL of the second, and the model's own priors, which must be proper.

    Parameters
    ----------
    model : Model or pm.Model
        A formula with instruments, or a PyMC model with one RETEL node that has no groups.
    doubted : sequence of str or int
        The instruments' names, or the positions of columns of the moments, or a mask of those.
    scale : float, default 1
        A doubted moment's mean has a normal prior, whose sd is `scale` times that of the part of
        the moment which the trusted ones do not explain.
    draws : int, default 4000
        Of importance sampling, for each of the two models.
    random_seed : int or Generator, optional

    Returns
    -------
    BayesFactor

    Examples
    --------
    >>> z, w, u, e = np.random.default_rng(0).normal(size=(4, 300))
    >>> x = z + w + u
    >>> model = pr.Model("y ~ [x ~ z + w]", {"x": x, "z": z, "w": w, "y": x + w + u + e})
    >>> bool(pr.bayes_factor(model, "w", random_seed=0).log < -10)
    True
    """
    if not (scale > 0 and draws >= _TRIAL_DRAWS):
        raise ValueError(f"`scale` must be positive, and `draws` at least {_TRIAL_DRAWS}.")
    density = Density(model.pymc_model if isinstance(model, Model) else model)
    node = _only_node(density)
    found = density.conditions(node)
    geometry = find_geometry(density)
    if found is None or geometry is None:
        raise ValueError("The moments must depend on the parameters, and be finite at their start.")
    trusted, positions = found
    at_mode = trusted.observations(trusted(geometry.mode[positions]))[0]
    freed = np.eye(at_mode.shape[1])[_columns(model, doubted, at_mode.shape[1])]
    k, size = len(positions), len(density.start)
    (in_values,) = density.by_values([node.arguments.moments])

    def moments_of(params: TensorVariable) -> TensorVariable:
        x = pt.constant(geometry.mode)[positions].set(params[:k])
        return density.in_terms_of(x, [in_values], [params])[0] - pt.dot(params[k:], freed)

    arguments = node.arguments
    method = Method(RETEL, {**arguments.options, "calibrate": True}, arguments.design)
    weights = trusted.sample.observation_weights
    start = np.r_[geometry.mode[positions], freed @ np.average(at_mode, 0, weights)]
    conditions = Conditions(
        lambda x: trusted.observations(trusted(x[:k]))[0] - x[k:] @ freed, trusted.sample
    )
    root = require_pilot(find_root(conditions, start))
    if root.unidentified()[k:].any():
        raise ValueError(
            "The other conditions do not determine the parameters, so the data cannot judge the "
            "doubted ones. Doubt fewer, or add conditions that you trust."
        )
    doubting = Component(moments_of, root.params, method, weights=arguments.weights)
    rare = doubting.record.calibration and doubting.record.calibration.rare

    def log_joint(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        points = np.hstack([x[:, positions], v])
        values = doubting.log_likelihood(points)[:, 0]
        if rare:  # their factors are the same in both models, and normal ones are easier to sample
            values += [rare.log_normal(each) - rare.log_student(each) for each in points]
        return np.nan_to_num(values + [density.rest(each)[0] for each in x], nan=-np.inf)

    root_of_prior = _unexplained_root(conditions(root.params)[0], weights, freed.any(axis=0))
    prior = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(scale * root_of_prior))

    def if_trusted(x: np.ndarray) -> np.ndarray:
        return log_joint(x, np.zeros((len(x), len(freed))))

    def if_doubted(points: np.ndarray) -> np.ndarray:
        x, v = points[:, :size], points[:, size:]
        return log_joint(x, v) + prior.logpdf(v)

    rng = np.random.default_rng(random_seed)
    spreads = np.hstack([geometry.factor, np.eye(size)[:, ~geometry.free]])
    if rare:  # in the doubting model they may be much wider
        arms = np.zeros((size, len(rare.half_lengths)))
        arms[positions] = rare.directions[:k] * rare.half_lengths / 2
        spreads = square_root(np.hstack([spreads, arms]).T).T
    doubting_spreads = block_diag(spreads, root_of_prior / np.sqrt(weights.sum()))
    center = np.r_[geometry.mode, root.params[k:]]
    center[positions] = root.params[:k]
    first = log_integral(if_trusted, geometry.mode, spreads, draws, rng)
    second = log_integral(if_doubted, center, doubting_spreads, draws, rng)
    return BayesFactor(first[0] - second[0], float(np.hypot(first[1], second[1])))


def _unexplained_root(rows: np.ndarray, weights: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of the doubted moments' covariance, given the trusted ones.

    That does not change if a constant or another trusted instrument is added to a doubted one.
    """
    rows = np.sqrt(weights / weights.sum())[:, None] * (rows - np.average(rows, 0, weights))
    axes = rows[:, ~doubted] @ whitener_of(square_root(rows[:, ~doubted]))
    left = rows[:, doubted] - axes @ (axes.T @ rows[:, doubted])
    return np.linalg.cholesky(left.T @ left)


@np.errstate(all="ignore")  # trial points can be wild
def log_integral(
    log_density: Callable[[np.ndarray], np.ndarray],  # of (draws, K) points
    start: np.ndarray,
    units: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Integrate by importance sampling from a fitted t. Return the log, and its standard error.

    The columns of `units` are steps of about one standard deviation.
    """

    def in_units(z: np.ndarray) -> np.ndarray:
        return log_density(start + z @ units.T)

    peak = optimize.minimize(lambda z: -in_units(z[None])[0], 0 * start, jac="3-point", tol=1e-3)
    center, shape = peak.x, (peak.hess_inv + peak.hess_inv.T) / 2
    for count in [_TRIAL_DRAWS] * _TRIAL_ROUNDS + [draws]:
        proposal = stats.multivariate_t(center, shape, _PROPOSAL_DF)
        points = proposal.rvs(count, random_state=rng).reshape(count, -1)
        log_weights = in_units(points) - proposal.logpdf(points)
        # Clipping keeps one lucky point from deciding the next proposal.
        clipped = special.softmax(np.minimum(log_weights, np.quantile(log_weights, 0.9)))
        center, shape = clipped @ points, np.cov(points.T, aweights=clipped)

    weights = special.softmax(log_weights)
    if not 1 / (weights @ weights) > _LEAST_EFFECTIVE:
        raise ValueError(
            "The posterior is too far from normal for its integral to be trusted, as under weak "
            "instruments. Raise `draws`, or use more informative priors."
        )
    value = np.logaddexp.reduce(log_weights) - np.log(draws) + np.linalg.slogdet(units)[1]
    return float(value), float(np.sqrt(max(weights @ weights - 1 / draws, 0.0)))


def _only_node(density: Density) -> Node:
    nodes = density.nodes
    plain = len(nodes) == 1 and nodes[0].labels is None and nodes[0].record.name == "RETEL"
    if not plain or density.own_potentials or nodes[0].arguments.tensors():
        raise ValueError(
            "A Bayes factor needs one RETEL node, with no groups, pooled effects, `given` or "
            "prior on tau. To choose between formulas, use pr.compare."
        )
    if density.model.discrete_value_vars:
        raise ValueError("A Bayes factor needs continuous parameters. Sum out the discrete ones.")
    return nodes[0]


def _columns(
    model: Model | pm.Model, doubted: Sequence[int | str] | int | str, p: int
) -> list[int]:
    """Find the doubted moments. A formula's category stands for all its columns."""
    wanted = [doubted] if np.ndim(doubted) == 0 else list(doubted)  # type: ignore[arg-type]
    if wanted and all(isinstance(x, bool | np.bool_) for x in wanted):
        if len(wanted) != p or not any(wanted):
            raise ValueError(f"As a mask, `doubted` must flag some of the {p} moments.")
        return np.flatnonzero(wanted).tolist()
    names: list[object] = list(range(p))
    if isinstance(model, Model):
        names = list(model._analysis.mean.instruments.names)
    found = [
        [j for j, x in enumerate(names) if x == y or str(x).startswith(f"{y}[")] for y in wanted
    ]
    if not (found and all(found)):
        raise ValueError(f"`doubted` must be among the moments, which are {listing(names)}.")
    return sorted({j for columns in found for j in columns})
