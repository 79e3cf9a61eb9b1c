"""The user's priors, which replace the defaults that they name."""

from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..data.graphs import is_continuous, parameters_of, prior_draws, value_of

_CHECKED_DRAWS = 200
_NEGLIGIBLE = 1e-9  # of a prior's largest draw
_RESERVED = {"chain", "draw", "term", "default_term", "beta", "beta_scaled"}
_RESERVED |= {"fit", "within", "tau", "whitened", "whitened_density"}


class Priors:
    """Hands out the given priors, and notices the names that no effect asks for."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = {_spelling(key): prior for key, prior in given.items()}
        self._keys = list(given)
        self._asked: list[str] = []

    def find(self, name: str, *other_names: str, number: bool = False) -> Any:
        """Return the distribution, or the `number`, that was given for a name. Otherwise None."""
        self._asked += [name, *other_names]
        for key in name, *other_names:
            prior = self._given.get(_spelling(key))
            if prior is None:
                continue
            if number and not isinstance(prior, Real):
                raise TypeError(f"'{key}' must be a number, such as 4, or np.inf for normal tails.")
            if not number:
                require_one_distribution(key, prior)
            return prior
        return None

    def require_all_used(self) -> None:
        known = list(dict.fromkeys(self._asked))
        for key in self._keys:
            if _spelling(key) not in map(_spelling, known):
                close = get_close_matches(str(key), known, 1)
                advice = f"Did you mean '{close[0]}'?" if close else f"It has {', '.join(known)}."
                raise ValueError(f"`priors` names '{key}', which the model does not have. {advice}")


def register(name: str, prior: TensorVariable) -> TensorVariable:
    """Add a variable with this prior to the enclosing model."""
    fresh = change_dist_size(prior, (), expand=False)  # several variables may share a prior
    return pm.modelcontext(None).register_rv(fresh, variable_name(name))


def variable_name(name: str) -> str:
    """Replace the slash, which netCDF reserves."""
    return name.replace("/", "÷")


def dimension_for(name: str) -> str:
    """Name a dimension after a column, unless PyMC, ArviZ or the model has that name already."""
    return f"{name}_level" if name in _RESERVED else variable_name(name)


def describe_prior(prior: TensorVariable) -> str:
    return str_for_dist(prior).split("~")[-1].strip()


def _spelling(key: object) -> str:
    """Make "(1 | g)" the same as "1|g"."""
    text = str(key)
    if "|" not in text or text.startswith("I("):
        return text
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    return "|".join(part.strip() for part in text.split("|"))


def require_one_distribution(key: str, prior: object) -> None:
    """Raise unless this is a scalar distribution that belongs to no model."""
    is_scalar = isinstance(prior, TensorVariable) and not prior.name and prior.ndim == 0
    if is_scalar and parameters_of(prior) == [prior] and not _hyperparameters(prior):
        return
    if isinstance(prior, TensorVariable) and _hyperparameters(prior):
        raise TypeError(
            f"The prior for '{key}' has a hyperprior, which a formula cannot take. To pool the "
            "levels of a category, write (1 | category). For any other hierarchy, write the model "
            'in PyMC: scale = pm.HalfNormal("scale"); beta = pm.Normal("beta", 0, scale, shape=k); '
            'pr.RETEL("fit", pr.moments.linear(y, X, beta), calibrate=True).'
        )
    raise TypeError(
        f"The prior for '{key}' must be one unnamed distribution, such as pm.Normal.dist(0, 1)."
    )


def draws_from(prior: TensorVariable) -> np.ndarray:
    """Draw enough from a prior to see whether it strays from where it may lie."""
    (draws,) = next(prior_draws([change_dist_size(prior, _CHECKED_DRAWS)]))
    return draws


def for_an_sd(name: str, prior: TensorVariable | None) -> TensorVariable | None:
    """Keep the positive part of a prior, as brms and Stan do."""
    if prior is None:
        return None
    draws = draws_from(prior)
    if (draws <= 0).all():
        raise ValueError(f"The prior for '{name}' is an sd's, so it must allow positive values.")
    just_below_zero = -_NEGLIGIBLE * abs(draws).max()
    if (draws >= 0).all() and not value_of(pm.logp(prior, just_below_zero)) > -np.inf:
        return prior
    return pm.Truncated.dist(prior, lower=0)


def _hyperparameters(prior: TensorVariable) -> list[TensorVariable]:
    """List the random parameters of a distribution. A mixture's components are none."""
    if prior.owner is None or parameters_of(prior) != [prior]:
        return []
    arguments = [x for x in prior.owner.inputs if is_continuous(x)]
    inner = [x for argument in arguments for x in parameters_of(argument)]
    if isinstance(prior.owner.op, RandomVariable):
        return inner
    return [x for rv in inner for x in ([rv] if rv.name else _hyperparameters(rv))]
