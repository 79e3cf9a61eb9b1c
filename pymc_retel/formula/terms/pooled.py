"""``(1 + x | group)``, and what all the terms with pooled effects have in common."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from ...data import checks
from ...data.graphs import label
from ...data.groupings import Groups
from ...data.inputs import storable
from ...data.labels import near_match
from ...observed.effects_prior import NORMAL, ConditionalEffects, SkewT, estimate_shape
from ...observed.pooled import Evidence
from ...observed.response import WIDTH, EffectColumn
from ...ops.arrays import indicator_matrix
from ..draws import Draws
from ..frame import Frame
from ..matrices import Coding, TermSum, inside, pieces, quoted
from ..priors import (
    Priors,
    describe_prior,
    dimension_for,
    draws_from,
    for_an_sd,
    register,
    variable_name,
)
from .base import Contribution, Predictor, Request, ScoreAndInformation, Term

# What the terms with pooled effects have in common.

_START_OF_SHARE = 0.5


class StructuredTerm(Term):
    """Base class of an intercept for each group, in which some groups are nearer than others.

    Its hyperparameters are an sd, and a share of at most 1 that says how alike near groups are.
    """

    stage: ClassVar = 3
    share: ClassVar[str]  # the end of that share's name
    least_share = 0.0
    to_original = np.eye(1)

    groups: Groups
    name: str  # of the grouping
    names: list[str]  # of the effects

    def fit_groups(self, predictor: Predictor, groups: Groups, priors: Priors) -> Predictor:
        """Take the groups and the priors, and join the predictor."""
        self.groups = groups
        if len(groups) < 2:
            raise ValueError(f"Pooling needs at least two groups, but '{self.name}' has one.")
        if any(self.names == term.names for term in predictor.pooled):
            raise ValueError(f"The formula has '{self.names[0]}' twice. Leave one out.")
        self._default_sd = WIDTH * predictor.response.spread
        self._sd_prior, self._share_prior = map(priors.find, self.summarized())
        self._sd_prior = for_an_sd(self.summarized()[0], self._sd_prior)
        shares = np.zeros(1) if self._share_prior is None else draws_from(self._share_prior)
        if shares.min() < self.least_share or shares.max() > 1:
            raise ValueError(
                f"The prior for '{self.summarized()[1]}' must lie between {self.least_share:g} and "
                "1, as a Beta does."
            )
        return replace(predictor, pooled=(*predictor.pooled, self))

    @property
    def columns(self) -> list[EffectColumn]:
        return [EffectColumn(self.groups, np.ones(len(self.groups.codes)))]

    def learn_prior(self, evidence: Sequence[Evidence]) -> None:
        """Do nothing, since the effects are normal."""

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add its variables to the enclosing model, and return the sampled groups' effects."""
        raise NotImplementedError

    def add_hyperparameters(self) -> tuple[TensorVariable, TensorVariable]:
        uniform = (
            pm.Uniform.dist(self.least_share, 1.0) if self.least_share else pm.Beta.dist(1.0, 1.0)
        )
        defaults = pm.HalfNormal.dist(self._default_sd), uniform
        given = self._sd_prior, self._share_prior
        sd, share = (
            register(name, default if prior is None else prior)
            for name, default, prior in zip(self.summarized(), defaults, given, strict=True)
        )
        return sd, share

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start the offsets at zero, and the hyperparameters that have default priors."""
        values = {name: np.zeros(size) for name, size in self._offset_sizes().items()}
        starts = sds[0], _START_OF_SHARE
        given = self._sd_prior, self._share_prior
        for name, start, prior in zip(self.summarized(), starts, given, strict=True):
            if prior is None:
                values[name] = np.array(start)
        return values

    def part_of_population(self, request: Request) -> Contribution:
        """Give every row the effect of one member of the population of groups."""
        sds = request.draws[self.summarized()[0]]
        effects = sds[:, None] * NORMAL.at_level(request.level_for_next_effect())
        return Contribution(np.ones((len(request.rows), 1)), effects.__getitem__)

    def describe_priors(self) -> dict[str, str]:
        sd, share = self.summarized()
        return {
            sd: described(self._sd_prior, f"HalfNormal({self._default_sd:.4g})"),
            share: described(self._share_prior, f"Uniform({self.least_share:g}, 1)"),
        }

    def summarized(self) -> list[str]:
        return [f"{self.names[0]}_sigma", f"{self.names[0]}_{self.share}"]

    def _offset_sizes(self) -> dict[str, int]:
        raise NotImplementedError


def effects_in(draws: Draws, name: str, dimension: str, labels: pd.Index) -> np.ndarray:
    """Return the draws of a term's effects, if they are for these groups."""
    values = draws[name]
    stored = draws.labelled(name).coords.get(dimension)
    own = storable(labels).astype(str)
    differ = stored is not None and not np.array_equal(stored.values.astype(str), own)
    if differ or values.shape[1] != len(labels):
        raise ValueError(
            f"`idata` has {values.shape[1]} groups of '{dimension}', which are not this "
            f"model's {len(labels)}. Pass the result of its own `fit`."
        )
    return values


def code_of_labels(factor: str) -> str:
    """Take a grouping factor for a column's name, unless it is a call."""
    return factor if factor.endswith((")", "`")) else quoted(factor)


def described(given: TensorVariable | None, default: str) -> str:
    return default if given is None else describe_prior(given)


# ``(1 + x | group)``: intercepts and slopes that vary between groups, and are partially pooled.
#
# A group's effects are u = L e, where LL' is their covariance, and the entries of e are independent
# variables of variance 1, each with a `SkewT`.

_LKJ = 1.0  # uniform. Shrinking the centred columns' correlation would inflate the intercept's sd.
# Sds from a covariate's mean. A line's height that far out is hardly more than its slope.
_FAR_ORIGIN = 100


class GroupSpecificTerm(Term):
    """The effects of one grouping."""

    stage: ClassVar = 3

    def __init__(self, terms: str, factors: Sequence[str], correlated: bool) -> None:
        self._sum = TermSum(f"1 + {terms}")
        self._correlated = correlated
        self._factors = [code_of_labels(x) for x in factors]
        self.name = ":".join(x.strip("`") for x in factors)

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Take lme4's spellings, in which ``a/b`` stands for the groupings ``a`` and ``a:b``."""
        sides = pieces(inside(text, "(") or "", "|")
        if len(sides) == 1:
            return []
        if negated or sides[1:-1] not in ([], [""]) or not (sides[0] and sides[-1]):
            raise ValueError(
                f"Cannot read '{text}'. Add pooled effects as in + (1 | group), + (x | group) or "
                "+ (x || group)."
            )
        return [cls(sides[0], x, correlated=len(sides) == 2) for x in _groupings_in(sides[-1])]

    @property
    def covariate_codes(self) -> list[str]:
        """The factors of the terms whose slopes vary."""
        return self._sum.codes

    @property
    def group_codes(self) -> list[str]:
        return self._factors

    # The columns and their priors

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Find the groups, and the columns whose effects vary between them."""
        self.groups = frame.rows.groups(
            self.name, self._factors, predictor.response.sampling_weights
        )
        if len(self.groups) < 2:
            raise ValueError(f"Pooling needs at least two groups, but '{self.name}' has one.")
        self._coding = Coding(self._sum, frame.rows)
        self._values = self._coding.matrix(frame.rows)
        self._terms = ["1" if name == "Intercept" else name for name in self._coding.names]
        if not self._terms:
            raise ValueError(f"Nothing varies by '{self.name}'. Write (1 | {self.name}).")
        self.names = [variable_name(f"{term}|{self.name}") for term in self._terms]
        repeated = {name for term in predictor.pooled for name in term.names} & set(self.names)
        if repeated:
            raise ValueError(
                f"The formula has the effect '{min(repeated)}' twice. A slope brings an "
                f"intercept with it, unless you write (0 + x | {self.name})."
            )
        self._choose_priors(priors, predictor.response.spread)
        return replace(predictor, pooled=(*predictor.pooled, self))

    def _choose_priors(self, priors: Priors, spread: float) -> None:
        """Take the user's priors, and scale the others by the response's `spread`."""
        keys = [f"{term}|{self.name}" for term in self._terms]
        self._sd_priors = [for_an_sd(f"{x}_sigma", priors.find(f"{x}_sigma", x)) for x in keys]
        self._correlation_priors = {
            pair: priors.find(self._correlation_name(*pair)) for pair in self._pairs
        }
        self.shapes = _given_shapes(priors, keys)  # if none, they are estimated later
        for pair, prior in self._correlation_priors.items():
            _require_a_correlation(prior, self._correlation_name(*pair))

        # The default priors are for the intercept at the covariates' means, as the fixed ones are.
        self._centers = np.zeros(len(keys))
        given = [self._sd_priors[0], *self._correlation_priors.values()]
        if self._correlated and self._terms[0] == "1" and all(x is None for x in given):
            self._centers[1:] = self._values[:, 1:].mean(axis=0)
        centered = self._values - self._centers
        sizes = np.sqrt(np.mean(centered**2, axis=0))
        if not sizes.all() or np.linalg.matrix_rank(centered / sizes) < len(keys):
            listed = ", ".join(self._terms)
            raise ValueError(
                f"The terms that vary by '{self.name}' are collinear: {listed}. Drop one."
            )
        self._default_sds = WIDTH * spread / sizes

        for term, column in zip(self._terms, centered.T, strict=True):
            if 0 < _FAR_ORIGIN * column.std() < abs(column.mean()):
                checks.warn(
                    f"As written, the effects of '{self.name}' have their prior where {term} is 0, "
                    f"far from the data, so its slopes can hardly vary. Write center({term})."
                )

    @property
    def columns(self) -> list[EffectColumn]:
        """The centred columns, whose effects are the ones that are sampled."""
        centered = self._values - self._centers
        return [EffectColumn(self.groups, z) for z in centered.T]

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that turns the centred columns' effects into the original columns'."""
        matrix = np.eye(len(self.names))
        matrix[0] -= self._centers
        return matrix

    def learn_prior(self, evidence: Sequence[Evidence]) -> None:
        """Estimate the tails that the user has not given."""
        self.shapes = [x or estimate_shape(y) for x, y in zip(self.shapes, evidence, strict=True)]

    # The variables

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add the hyperparameters and the effects. Return those of the centred columns."""
        dimension = dimension_for(self.name)
        pm.modelcontext(None).add_coord(dimension, storable(self.groups.labels))
        effects: list[TensorVariable] = []
        standardized: list[TensorVariable] = []
        factor = self._add_hyperparameters()
        for name, shape, (*loadings, sd) in zip(self.names, self.shapes, factor, strict=True):
            prior_mean = sum(x * e for x, e in zip(loadings, standardized, strict=False))
            conditional = ConditionalEffects(prior_mean, sd, *given(effects))
            effects.append(conditional.add(f"{name}_offset", shape, dimension))
            standardized.append((effects[-1] - prior_mean) / sd)

        intercept = effects[0]
        for center, slope in zip(self._centers, effects, strict=True):
            if center:
                intercept = intercept - center * slope
        for name, effect in zip(self.names, [intercept, *effects[1:]], strict=True):
            pm.Deterministic(name, effect, dims=dimension)
        return effects

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start the offsets at zero, and the sds that have default priors at these values."""
        values = {f"{name}_offset": np.zeros(len(self.groups)) for name in self.names}
        for k, prior in enumerate(self._sd_priors):
            if prior is None:
                values[self._sampled_sd_name(k)] = sds[k]
        return values

    def _add_hyperparameters(self) -> list[list[TensorVariable]]:
        """Add the sds and the correlations to the enclosing model. Return the rows of L."""
        sds = [self._add_sd(k) for k in range(len(self.names))]
        partial = {pair: self._add_partial_correlation(*pair) for pair in self._pairs}
        factor = _triangular_factor(sds, partial)
        if self._pairs:
            self._add_reported(factor)
        return factor

    def _add_sd(self, k: int) -> TensorVariable:
        name = self._sampled_sd_name(k)
        if self._sd_priors[k] is not None:
            return register(name, self._sd_priors[k])
        return label(pm.HalfNormal(name, self._default_sds[k]), f"{self.names[k]}_sigma")

    def _add_partial_correlation(self, j: int, k: int) -> TensorVariable:
        """Add the correlation of effects j and k, given those before j."""
        name = self._correlation_name(j, k)
        given = self._correlation_priors[j, k]
        if given is not None:
            return label(register(f"{name}_partial", given), name)
        shape = _LKJ + (len(self.names) - 2 - j) / 2  # these betas make up the LKJ distribution
        return 2 * label(pm.Beta(f"{name}_partial", shape, shape), name) - 1

    def _add_reported(self, factor: list[list[TensorVariable]]) -> None:
        """Record the correlations, and the intercept's sd where the covariates are zero."""
        q = len(self.names)
        padded = pt.stack([pt.stack([*row, *np.zeros(q - len(row))]) for row in factor])
        original = pt.sum(self.to_original[:, :, None] * padded, axis=1)
        sds = pt.sqrt(pt.sum(original**2, axis=1))
        if self._centers.any():
            pm.Deterministic(f"{self.names[0]}_sigma", sds[0])
        for j, k in self._pairs:
            covariance = pt.sum(original[j] * original[k])
            pm.Deterministic(self._correlation_name(j, k), covariance / (sds[j] * sds[k]))

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.names)), 2)) if self._correlated else []

    def _correlation_name(self, j: int, k: int) -> str:
        return variable_name(f"{self._terms[j]},{self._terms[k]}|{self.name}_corr")

    def _sampled_sd_name(self, k: int) -> str:
        centered = k == 0 and self._centers.any()
        return f"{self.names[k]}_sigma" + ("_centered" if centered else "")

    # Prediction

    def part(self, request: Request) -> Contribution:
        """Give each known group its own effects, and each new one a draw from the population."""
        values = self._coding.matrix(request.rows)
        factor = self._factor_at(request.draws)
        shapes = [NORMAL] * len(self.names) if request.draws.format == 2 else self.shapes
        if request.groups is None:
            scores = [shape.at_level(request.level_for_next_effect()) for shape in shapes]
            return Contribution(values, (factor @ scores).__getitem__)

        codes, unseen = request.groups.locate(self.groups)
        request.new_groups[self.name] = len(unseen)
        self._warn_of_misspellings(unseen)
        count = len(self.groups) + len(unseen)
        matrix = sparse.hstack([indicator_matrix(codes, count, z) for z in values.T], format="csr")
        dimension = dimension_for(self.name)
        known = [effects_in(request.draws, x, dimension, self.groups.labels) for x in self.names]
        drawers = [
            request.drawer_by_label(x, unseen, y.draw)
            for x, y in zip(self.names, shapes, strict=True)
        ]

        def effects(run: slice) -> np.ndarray:
            new = np.stack([draw(run) for draw in drawers], axis=-1) @ factor[run].mT
            return np.hstack([x for k, own in enumerate(known) for x in (own[run], new[..., k])])

        return Contribution(matrix, effects)

    def _factor_at(self, draws: Draws) -> np.ndarray:
        """Return each draw's (q, q) matrix that turns e into the original columns' effects."""
        q = len(self.names)
        partial_names = {pair: f"{self._correlation_name(*pair)}_partial" for pair in self._pairs}
        sd_names = [self._sampled_sd_name(k) for k in range(q)]
        if not all(name in draws for name in [*sd_names, *partial_names.values()]):
            return self._factor_from_reported(draws)
        partial = {}
        for pair, name in partial_names.items():
            is_beta = self._correlation_priors[pair] is None
            partial[pair] = 2 * draws[name] - 1 if is_beta else draws[name]
        factor = np.zeros((len(draws), q, q))
        for k, row in enumerate(_triangular_factor([draws[x] for x in sd_names], partial)):
            factor[:, k, k + 1 - len(row) : k + 1] = np.column_stack(row)
        return self.to_original @ factor

    def _factor_from_reported(self, draws: Draws) -> np.ndarray:
        """Do the same for a fit that kept only the summary's variables, with fewer digits."""
        sds = np.column_stack([draws[f"{name}_sigma"] for name in self.names])
        correlations = np.tile(np.eye(len(self.names)), (len(sds), 1, 1))
        for j, k in self._pairs:
            correlations[:, j, k] = correlations[:, k, j] = draws[self._correlation_name(j, k)]
        # A QR gives the centred columns' triangular factor without squaring a condition number.
        root = np.linalg.inv(self.to_original) @ (sds[..., None] * np.linalg.cholesky(correlations))
        triangle = np.linalg.qr(root.mT, mode="r")
        return self.to_original @ (triangle.mT * np.sign(np.diagonal(triangle, 0, 1, 2))[:, None])

    def _warn_of_misspellings(self, unseen: list[object]) -> None:
        """Warn of new labels that differ from known ones only in case or spaces."""
        pair = near_match(unseen, self.groups.labels)
        if pair:
            checks.warn(
                f"{pair[0]!r} is taken as a new group of '{self.name}', but the fit has "
                f"{pair[1]!r}. Spell them alike if they are the same."
            )

    # Printing

    def describe(self) -> dict[str, str]:
        return {"Groups": f"{len(self.groups)} of {self.name}, pooled"}

    def describe_priors(self) -> dict[str, str]:
        """Write out the priors of the sds, the correlations and the tails, in the data's units."""
        lines = {}
        for name, given, sd in zip(self.names, self._sd_priors, self._default_sds, strict=True):
            lines[f"{name}_sigma"] = described(given, f"HalfNormal({sd:.4g})")
        for pair, given in self._correlation_priors.items():
            lines[self._correlation_name(*pair)] = described(given, f"LKJ({_LKJ:g})")
        if self._centers.any():
            lines[f"{self.names[0]}_sigma"] += " with the covariates at their means"
        return lines | {f"{x}_nu": str(y) for x, y in zip(self.names, self.shapes, strict=True)}

    def summarized(self) -> list[str]:
        correlations = [self._correlation_name(*pair) for pair in self._pairs]
        return [f"{name}_sigma" for name in self.names] + correlations


def _groupings_in(text: str) -> list[list[str]]:
    """Expand nesting, combinations and brackets into each grouping's factors."""
    if len(pieces(text, "+*")) > 1:
        raise ValueError(
            f"Cannot read the groups '{text}'. Write (1 | a) + (1 | b) for two groupings, "
            "(1 | a/b) for nested ones, and (1 | a:b) for their combinations."
        )
    levels = pieces(text, "/")
    if len(levels) > 1:
        groupings = _groupings_in(levels[0])
        for level in levels[1:]:
            groupings += [groupings[-1] + inner for inner in _groupings_in(level)]
        return groupings
    factors = pieces(text, ":")
    if len(factors) > 1:
        return [
            [x for part in parts for x in part] for parts in product(*map(_groupings_in, factors))
        ]
    bracketed = inside(text, "(")
    return [[text]] if bracketed is None else _groupings_in(bracketed)


def _triangular_factor(sds: list[Any], partial: dict[tuple[int, int], Any]) -> list[list[Any]]:
    """Return the rows of L from the sds and any partial correlations, as arrays or tensors."""
    factor = []
    for k, sd in enumerate(sds):
        row = []
        unexplained = sd
        for j in range(k if partial else 0):
            row.append(unexplained * partial[j, k])
            unexplained = unexplained * (1 - partial[j, k] ** 2) ** 0.5
        factor.append([*row, unexplained])
    return factor


def _given_shapes(priors: Priors, keys: list[str]) -> list[Any]:
    shapes: list[Any] = []
    for key in keys:
        nu = priors.find(f"{key}_nu", number=True)
        if nu is not None and not nu > 2:
            raise ValueError(f"'{key}_nu' must be above 2, or the effects would have no sd.")
        shapes.append(None if nu is None else SkewT(nu, nu))
    return shapes


def _require_a_correlation(prior: TensorVariable | None, name: str) -> None:
    if prior is not None and abs(draws_from(prior)).max() > 1:
        raise ValueError(
            f"The prior for '{name}' must lie between -1 and 1. Truncate it, as with "
            "pm.Truncated.dist."
        )
