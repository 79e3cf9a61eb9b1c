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

from ..data.graphs import parameters_of
from ..data.previews import prior_draws

WIDTH = 2.5  # of the default priors, in standard deviations of the response
_CHECKED_DRAWS = 200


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
        """Raise if a given prior names nothing in the model."""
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


def describe_prior(prior: TensorVariable) -> str:
    """Write out a distribution."""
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
    if is_scalar and parameters_of(prior) == [prior]:
        return
    raise TypeError(
        f"The prior for '{key}' must be one unnamed distribution, such as pm.Normal.dist(0, 1)."
    )


def draws_from(prior: TensorVariable) -> np.ndarray:
    """Draw enough from a prior to see whether it strays from where it may lie."""
    (draws,) = next(prior_draws([change_dist_size(prior, _CHECKED_DRAWS)]))
    return draws
