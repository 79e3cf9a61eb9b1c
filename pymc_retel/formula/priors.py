"""Weakly informative priors that follow the data's units, and the user's own in their place."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable

from ..data.graphs import parameters_of
from .scaling import Scaled

_WIDTH = 2.5  # in standard deviations of the response, for one of the covariate


class Priors:
    """A prior for each coefficient, and for the sd of pooled intercepts.

    A slope's default is N(0, (2.5 sd(y) / sd(x))²). The intercept's applies where the
    covariates are at their means. Under a link, sd(y) is taken as 1.
    """

    def __init__(
        self,
        given: Mapping[str, TensorVariable],
        covariates: Scaled,
        columns_of: Mapping[str, Sequence[str]],
        level: float,
        spread: float,
        group: str | None,
    ) -> None:
        self._covariates, self._spread = covariates, spread
        self._sd_name = None if group is None else f"1|{group}_sigma"
        self._mean = level * (np.array(covariates.names) == "Intercept")
        # Nearly collinear terms, such as a year and its square, have huge coefficients.
        self._sd = _WIDTH * spread / np.minimum(1.0, 10 * covariates.unexplained)
        known = {**columns_of, **{name: [name] for name in covariates.names}}
        if self._sd_name:
            known |= {
                key: [self._sd_name]
                for key in (self._sd_name, f"1|{group}", f"1 | {group}", f"(1 | {group})")
            }
        self._given: dict[str, TensorVariable] = {}
        for key, prior in sorted(given.items(), key=lambda item: item[0] in covariates.names):
            if key not in known:
                close = get_close_matches(str(key), list(known), 1)
                advice = (
                    f"Did you mean '{close[0]}'?" if close else f"The terms are {', '.join(known)}."
                )
                raise ValueError(f"`priors` names '{key}', which is not a term. {advice}")
            if (
                not isinstance(prior, TensorVariable)
                or prior.name
                or prior.ndim
                or parameters_of(prior) != [prior]
            ):
                raise TypeError(
                    f"The prior for '{key}' must be one unnamed distribution, such as "
                    "pm.Normal.dist(0, 1)."
                )
            self._given |= dict.fromkeys(known[key], prior)

    def add_coefficients(self) -> TensorVariable:
        """Add `beta` to the enclosing model, and return the scaled covariates' coefficients."""
        X, model = self._covariates, pm.modelcontext(None)
        default = [j for j, name in enumerate(X.names) if name not in self._given]
        b, dim = pt.zeros(len(X.names)), "term"
        if len(default) < len(X.names) and default:
            model.add_coord(dim := "default_term", [X.names[j] for j in default])
        if default:
            scaled = pm.Normal(
                "beta_scaled", self._mean[default], self._sd[default], dims=dim, shape=len(default)
            )
            b = scaled if dim == "term" else b[default].set(scaled)
        for j, name in enumerate(X.names):
            if name in self._given:
                b = b[j].set(self._register(f"beta_{name}", name) * X.spread[j])
        if X.intercept is not None and "Intercept" in self._given:
            b = b[X.intercept].inc(b @ (X.center / X.spread))
        pm.Deterministic("beta", X.to_original @ b, dims="term")
        return b

    def add_group_sd(self) -> TensorVariable:
        """Add the sd of the pooled intercepts to the enclosing model."""
        if self._sd_name in self._given:
            return self._register(self._sd_name, self._sd_name)
        return pm.HalfNormal(self._sd_name, _WIDTH * self._spread)

    def initial_values(self, b: np.ndarray, sd: float) -> dict[str, np.ndarray]:
        """Name these values for the variables that have default priors."""
        default = [name not in self._given for name in self._covariates.names]
        values = {"beta_scaled": b[default]} if any(default) else {}
        if self._sd_name and self._sd_name not in self._given:
            values[self._sd_name] = np.array(max(sd, self._spread / 20))
        return values

    def _register(self, name: str, key: str) -> TensorVariable:
        fresh = change_dist_size(self._given[key], (), expand=False)  # terms may share a prior
        return pm.modelcontext(None).register_rv(fresh, name.replace("/", "÷"))

    def describe(self) -> dict[str, str]:
        """Write out each prior, in the data's units."""
        X = self._covariates
        lines = {
            name: f"Normal({mean:.4g}, {sd:.4g})"
            + " with the covariates at their means" * (name == "Intercept")
            for name, mean, sd in zip(X.names, self._mean, self._sd / X.spread, strict=True)
        }
        if self._sd_name:
            lines[self._sd_name] = f"HalfNormal({_WIDTH * self._spread:.4g})"
        return lines | {
            name: str_for_dist(x).split("~")[-1].strip()
            for name, x in self._given.items()
            if name in lines
        }
