"""Likelihoods that are built before the model that they join.

A calibration must often be known first, since a pooled model writes its effects around it. So a
*component* is a public likelihood of stand-in unknowns, and the model's own take their place later.

A model with an effect for each group has two components, which count nothing twice. One says
where each group's mean may lie. The other says what the deviations within groups tell of the
common parameters. Formulas and ``shared=`` both assemble them here.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..data.designs import Absorbed, Absorption, Design, require_independent_groups
from ..data.graphs import like, parameters_of, preview, replaced
from ..data.inputs import Values
from ..ops.marker import Marker
from ..tape.tape import function_of_vector
from .base import Dims, Likelihood, Record, add_potential


@dataclass(frozen=True)
class Method:
    """A likelihood class, its options and a design."""

    likelihood: type[Likelihood]
    options: Mapping[str, Any]
    design: Design | None

    def with_absorbed(self, absorption: Absorption) -> "Method":
        """Return the same, for rows from which fixed effects were subtracted."""
        return replace(self, design=Absorbed(absorption, self.design))

    @property
    def calibrated(self) -> bool:
        return bool(self.options.get("calibrate"))

    @property
    def tau_prior(self) -> TensorVariable | None:
        tau = self.options.get("tau")
        return tau if isinstance(tau, TensorVariable) and parameters_of(tau) else None

    def describe(self) -> str:
        return self.likelihood.__name__ + (", calibrated" if self.calibrated else "")


class Component:
    """The likelihood of ``moments_of(unknowns)``. The search for a pilot begins at `start`."""

    def __init__(
        self,
        moments_of: Callable[[TensorVariable], TensorVariable],
        start: np.ndarray,
        method: Method,
        *,
        weights: Values | None = None,
        groups: Values | None = None,
        names: Sequence[str] = (),
    ) -> None:
        self._shape = start.shape
        self._moments_of = moments_of
        self._method = method
        layout = {"weights": weights, "groups": groups, "design": method.design}
        self._options: dict[str, Any] = {**layout, **method.options}
        with pm.Model(model=None):
            self._unknowns = pm.Flat("unknowns", shape=start.shape, initval=start)
            self._value = method.likelihood.log_ratio(moments_of(self._unknowns), **self._options)
        self.record: Record = replace(self._value.owner.op.notes, names=names, estimates={})

    def at(self, unknowns: TensorVariable, tau: TensorVariable | None = None) -> TensorVariable:
        """Return the log likelihood of a model's own unknowns, and of its own τ if it has one."""
        replacements = {self._unknowns: like(self._unknowns, pt.as_tensor(unknowns))}
        if tau is not None:
            replacements[self._method.tau_prior] = tau
        (value,) = replaced([self._value], replacements)
        return Marker(replace(self.record, has_one_root=True))(*value.owner.inputs)

    def add_node(
        self,
        name: str,
        unknowns: TensorVariable,
        *,
        tau: TensorVariable | None = None,
        dims: Dims = None,
    ) -> None:
        if self._method.calibrated:
            add_potential(name, self.at(unknowns, tau), dims)
            return
        # Nothing was found that is worth keeping, and the node has warnings to give.
        options = self._options if tau is None else self._options | {"tau": tau}
        self._method.likelihood(name, self._moments_of(unknowns), dims=dims, **options)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Evaluate it at each of some points, with a column for each group, or else one."""
        values = [self._function(point.ravel())[0] for point in points]
        table = np.reshape(values, (len(points), math.prod(x or 1 for x in self.record.shape)))
        return np.where(np.isnan(table), -np.inf, table)

    @cached_property
    def _function(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        value, tau = self._value, self._method.tau_prior
        if tau is not None:  # only a rough first fit asks then, for which a typical τ will do
            (value,) = replaced([value], {tau: like(tau, pt.as_tensor(preview(tau).values))})
        return function_of_vector({self._unknowns: self._shape}, [value])


def means_component(
    data: np.ndarray,
    groups: pd.Categorical,
    method: Method,
    *,
    name: str = "groups",
    weights: Values | None = None,
    leverage: np.ndarray | None = None,
) -> Component:
    """Return the likelihood of a mean for each group, from (N,) or (N, p) data.

    The data hold the deviations within groups at a pilot's values, so θ moves only the means.
    `leverage` is each row's on its group's own parameters, if those are more than a mean.
    """
    codes = groups.codes.astype(np.int64)
    require_independent_groups(method.design, codes, name)
    if not method.calibrated:  # a calibration sees to this itself, since its level needs both
        method = replace(method, design=method.design and method.design.within_groups(codes))
    if leverage is not None:
        method = method.with_absorbed(Absorption(leverage))
    start = np.zeros((len(groups.categories), *data.shape[1:]))
    return Component(
        lambda means: data - means[codes], start, method, weights=weights, groups=groups
    )
