"""``(1 + x | group)``, and what all the terms with pooled effects have in common."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, combinations, product
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from ...data import checks
from ...data.graphs import label
from ...data.groupings import Groups
from ...data.inputs import near_match, storable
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
from .base import Contribution, Predictor, Request, Term

# What the terms with pooled effects have in common.

_START_OF_SHARE = 0.5

# From the effects of a term's earlier columns to each group's rough score at zero on the next one.
ScoreAndInformation: TypeAlias = Callable[[list[TensorVariable]], tuple[TensorVariable, np.ndarray]]


class PooledTerm(Term):
    """Base class of the effects of one grouping, which have a prior in common."""

    stage: ClassVar = 3

    groups: Groups
    names: list[str]  # of each column's effects
    columns: list[EffectColumn]  # whose effects are sampled
    to_original: np.ndarray  # the matrix that turns their effects into those that are reported

    def __init__(self, factors: Sequence[str]) -> None:
        """Take each grouping factor for a column's name, unless it is a call."""
        self.group_codes = [x if x.endswith((")", "`")) else quoted(x) for x in factors]
        self.name = ":".join(x.strip("`") for x in factors)
        self.dimension = dimension_for(self.name)

    def find_groups(self, predictor: Predictor, frame: Frame) -> None:
        weights = predictor.response.sampling_weights
        self.groups = frame.rows.groups(self.name, self.group_codes, weights)

    def require_two_groups(self) -> None:
        if len(self.groups) < 2:
            raise ValueError(f"Pooling needs at least two groups, but '{self.name}' has one.")

    def learn_prior(self, evidence: Sequence[Evidence]) -> None:
        """Estimate whatever its prior holds fixed. Normal effects have nothing of the kind."""

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add its variables to the enclosing model, and return each column's effects."""
        raise NotImplementedError

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start its variables at a pilot in which the columns' effects have these sds."""
        raise NotImplementedError

    def effects_in(self, draws: Draws, name: str, labels: pd.Index) -> np.ndarray:
        """Return the draws of one column's effects, if they are for these groups."""
        values = draws[name]
        stored = draws.labelled(name).coords.get(self.dimension)
        own = storable(labels).astype(str)
        differ = stored is not None and not np.array_equal(stored.values.astype(str), own)
        if differ or values.shape[1] != len(labels):
            raise ValueError(
                f"`idata` has {values.shape[1]} groups of '{self.dimension}', which are not this "
                f"model's {len(labels)}. Pass the result of its own `fit`."
            )
        return values


class StructuredTerm(PooledTerm):
    """Base class of an intercept for each group, in which some groups are nearer than others.

    Its hyperparameters are an sd, and a share of at most 1 that says how alike near groups are.
    """

    least_share = 0.0
    to_original = np.eye(1)

    def __init__(self, function: str, factors: Sequence[str], share: str) -> None:
        super().__init__(factors)
        self.names = [variable_name(f"{function}({self.name})")]
        self.sd_name = f"{self.names[0]}_sigma"
        self.share_name = f"{self.names[0]}_{share}"

    def join(self, predictor: Predictor, priors: Priors) -> Predictor:
        """Take the priors, and join the predictor."""
        self.require_two_groups()
        if self.names[0] in predictor.effect_names:
            raise ValueError(f"The formula has '{self.names[0]}' twice. Leave one out.")
        self.columns = [EffectColumn(self.groups, np.ones(len(self.groups.codes)))]
        self._default_sd = WIDTH * predictor.response.spread
        sd_prior, self._share_prior = map(priors.find, self.summarized())
        self._sd_prior = for_an_sd(self.sd_name, sd_prior)
        shares = np.zeros(1) if self._share_prior is None else draws_from(self._share_prior)
        if shares.min() < self.least_share or shares.max() > 1:
            raise ValueError(
                f"The prior for '{self.share_name}' must lie between {self.least_share:g} and "
                "1, as a Beta does."
            )
        return replace(predictor, effect_names=(*predictor.effect_names, *self.names))

    def add_hyperparameters(self) -> tuple[TensorVariable, TensorVariable]:
        sd, share = self._sd_prior, self._share_prior
        if sd is None:
            sd = pm.HalfNormal.dist(self._default_sd)
        if share is None:
            least = self.least_share
            share = pm.Uniform.dist(least, 1.0) if least else pm.Beta.dist(1.0, 1.0)
        return register(self.sd_name, sd), register(self.share_name, share)

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start the offsets at zero, and the hyperparameters that have default priors."""
        values = {name: np.zeros(size) for name, size in self._offset_sizes().items()}
        if self._sd_prior is None:
            values[self.sd_name] = np.array(sds[0])
        if self._share_prior is None:
            values[self.share_name] = np.array(_START_OF_SHARE)
        return values

    def part_of_population(self, request: Request) -> Contribution:
        """Give every row the effect of one member of the population of groups."""
        sds = request.draws[self.sd_name]
        effects = sds[:, None] * NORMAL.at_level(request.level_for_next_effect())
        return Contribution(np.ones((len(request.rows), 1)), effects.__getitem__)

    def describe_priors(self) -> dict[str, str]:
        return {
            self.sd_name: described(self._sd_prior, f"HalfNormal({self._default_sd:.4g})"),
            self.share_name: described(self._share_prior, f"Uniform({self.least_share:g}, 1)"),
        }

    def summarized(self) -> list[str]:
        return [self.sd_name, self.share_name]

    def _offset_sizes(self) -> dict[str, int]:
        raise NotImplementedError


def described(given: TensorVariable | None, default: str) -> str:
    return default if given is None else describe_prior(given)


# ``(1 + x | group)``: intercepts and slopes that vary between groups, and are partially pooled.
#
# A group's effects are u = L e, where LL' is their covariance, and the entries of e are independent
# variables of variance 1, each with a `SkewT`.

_LKJ = 1.0  # uniform. Shrinking the centred columns' correlation would inflate the intercept's sd.
# Sds from a covariate's mean. A line's height that far out is hardly more than its slope.
_FAR_ORIGIN = 100


class GroupSpecificTerm(PooledTerm):
    """The exchangeable intercepts and slopes of one grouping."""

    def __init__(self, terms: str, factors: Sequence[str], correlated: bool) -> None:
        super().__init__(factors)
        self._sum = TermSum(f"1 + {terms}")
        self._correlated = correlated
        self.covariate_codes = self._sum.codes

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

    # The columns and their priors

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Find the groups, and the columns whose effects vary between them."""
        self.find_groups(predictor, frame)
        self.require_two_groups()
        self._coding = Coding(self._sum, frame.rows)
        values = self._coding.matrix(frame.rows)
        self._terms = ["1" if name == "Intercept" else name for name in self._coding.names]
        if not self._terms:
            raise ValueError(f"Nothing varies by '{self.name}'. Write (1 | {self.name}).")
        self.names = [variable_name(f"{term}|{self.name}") for term in self._terms]
        repeated = set(predictor.effect_names) & set(self.names)
        if repeated:
            raise ValueError(
                f"The formula has the effect '{min(repeated)}' twice. A slope brings an "
                f"intercept with it, unless you write (0 + x | {self.name})."
            )
        self._read_priors(priors)
        self._center(values, predictor.response.spread)
        return replace(predictor, effect_names=(*predictor.effect_names, *self.names))

    def _read_priors(self, priors: Priors) -> None:
        keys = [f"{term}|{self.name}" for term in self._terms]
        self._sd_priors = [for_an_sd(f"{x}_sigma", priors.find(f"{x}_sigma", x)) for x in keys]
        pairs = combinations(range(len(keys)), 2) if self._correlated else ()
        self._correlations = {
            (j, k): variable_name(f"{self._terms[j]},{keys[k]}_corr") for j, k in pairs
        }
        self._correlation_priors = {x: priors.find(x) for x in self._correlations.values()}
        self.shapes = [_given_shape(priors, f"{x}_nu") for x in keys]  # or they are estimated later
        for name, prior in self._correlation_priors.items():
            if prior is not None and abs(draws_from(prior)).max() > 1:
                raise ValueError(
                    f"The prior for '{name}' must lie between -1 and 1. Truncate it, as with "
                    "pm.Truncated.dist."
                )

    def _center(self, values: np.ndarray, spread: float) -> None:
        """Centre the columns, and scale their default priors by the response's `spread`."""
        q = len(self.names)
        # The default priors are for the intercept at the covariates' means, as the fixed ones are.
        self._centers = np.zeros(q)
        given = [self._sd_priors[0], *self._correlation_priors.values()]
        if self._correlated and self._terms[0] == "1" and all(x is None for x in given):
            self._centers[1:] = values[:, 1:].mean(axis=0)
        centered = values - self._centers
        self.columns = [EffectColumn(self.groups, z) for z in centered.T]
        self.to_original = np.eye(q)
        self.to_original[0] -= self._centers
        self._sampled_sd_names = [f"{name}_sigma" for name in self.names]
        if self._centers.any():
            self._sampled_sd_names[0] += "_centered"

        sizes = np.sqrt(np.mean(centered**2, axis=0))
        if not sizes.all() or np.linalg.matrix_rank(centered / sizes) < q:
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

    def learn_prior(self, evidence: Sequence[Evidence]) -> None:
        """Estimate the tails that the user has not given."""
        self.shapes = [x or estimate_shape(y) for x, y in zip(self.shapes, evidence, strict=True)]

    # The variables

    def add_variables(self, given: ScoreAndInformation) -> list[TensorVariable]:
        """Add the hyperparameters and the effects. Return those of the centred columns."""
        pm.modelcontext(None).add_coord(self.dimension, storable(self.groups.labels))
        effects: list[TensorVariable] = []
        standardized: list[TensorVariable] = []
        factor = self._add_hyperparameters()
        for name, shape, (*loadings, sd) in zip(self.names, self.shapes, factor, strict=True):
            prior_mean = sum(x * e for x, e in zip(loadings, standardized, strict=False))
            conditional = ConditionalEffects(prior_mean, sd, *given(effects))
            effects.append(conditional.add(f"{name}_offset", shape, self.dimension))
            standardized.append((effects[-1] - prior_mean) / sd)

        intercept = effects[0]
        for center, slope in zip(self._centers, effects, strict=True):
            if center:
                intercept = intercept - center * slope
        for name, effect in zip(self.names, [intercept, *effects[1:]], strict=True):
            pm.Deterministic(name, effect, dims=self.dimension)
        return effects

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start the offsets at zero, and the sds that have default priors at these values."""
        values = {f"{name}_offset": np.zeros(len(self.groups)) for name in self.names}
        for name, prior, sd in zip(self._sampled_sd_names, self._sd_priors, sds, strict=True):
            if prior is None:
                values[name] = sd
        return values

    def _add_hyperparameters(self) -> list[list[TensorVariable]]:
        """Add the sds and the correlations to the enclosing model. Return the rows of L."""
        sds = [self._add_sd(k) for k in range(len(self.names))]
        partial = {pair: self._add_partial_correlation(*pair) for pair in self._correlations}
        factor = _triangular_factor(sds, partial)
        if partial:
            self._add_reported(factor)
        return factor

    def _add_sd(self, k: int) -> TensorVariable:
        name = self._sampled_sd_names[k]
        if self._sd_priors[k] is not None:
            return register(name, self._sd_priors[k])
        return label(pm.HalfNormal(name, self._default_sds[k]), f"{self.names[k]}_sigma")

    def _add_partial_correlation(self, j: int, k: int) -> TensorVariable:
        """Add the correlation of effects j and k, given those before j."""
        name = self._correlations[j, k]
        given = self._correlation_priors[name]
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
        for (j, k), name in self._correlations.items():
            covariance = pt.sum(original[j] * original[k])
            pm.Deterministic(name, covariance / (sds[j] * sds[k]))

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
        known = [self.effects_in(request.draws, x, self.groups.labels) for x in self.names]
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
        partial_names = [f"{name}_partial" for name in self._correlations.values()]
        if not all(name in draws for name in [*self._sampled_sd_names, *partial_names]):
            return self._factor_from_reported(draws)
        partial = {}
        for pair, name in self._correlations.items():
            sampled = draws[f"{name}_partial"]
            is_beta = self._correlation_priors[name] is None
            partial[pair] = 2 * sampled - 1 if is_beta else sampled
        sds = [draws[name] for name in self._sampled_sd_names]
        factor = np.zeros((len(draws), q, q))
        for k, row in enumerate(_triangular_factor(sds, partial)):
            factor[:, k, k + 1 - len(row) : k + 1] = np.column_stack(row)
        return self.to_original @ factor

    def _factor_from_reported(self, draws: Draws) -> np.ndarray:
        """Do the same for a fit that kept only the summary's variables, with fewer digits."""
        sds = np.column_stack([draws[f"{name}_sigma"] for name in self.names])
        correlations = np.tile(np.eye(len(self.names)), (len(sds), 1, 1))
        for (j, k), name in self._correlations.items():
            correlations[:, j, k] = correlations[:, k, j] = draws[name]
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
        for name, given in self._correlation_priors.items():
            lines[name] = described(given, f"LKJ({_LKJ:g})")
        if self._centers.any():
            lines[f"{self.names[0]}_sigma"] += " with the covariates at their means"
        return lines | {f"{x}_nu": str(y) for x, y in zip(self.names, self.shapes, strict=True)}

    def summarized(self) -> list[str]:
        return [f"{name}_sigma" for name in self.names] + list(self._correlations.values())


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
        return [list(chain(*parts)) for parts in product(*map(_groupings_in, factors))]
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


def _given_shape(priors: Priors, name: str) -> Any:
    nu = priors.find(name, number=True)
    if nu is not None and not nu > 2:
        raise ValueError(f"'{name}' must be above 2, or the effects would have no sd.")
    return None if nu is None else SkewT(nu, nu)
