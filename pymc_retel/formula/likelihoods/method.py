"""The likelihood that the user chose, with its options and the sampling design."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ...calibration.absorption import NOTHING_ABSORBED, Absorption
from ...calibration.conditions import Conditions
from ...calibration.normal import Options
from ...calibration.roots import Root, find_root
from ...calibration.rule import NoPilot, calibrate
from ...data.designs import Design
from ...data.graphs import parameters_of
from ...data.sample import Sample
from ...likelihoods.base import Likelihood
from ...likelihoods.calibrated import options_for
from ...likelihoods.retel import RETEL
from ...likelihoods.tilted import WETEL, normal_quantiles
from ..priors import draws_from, register, require_one_distribution

_PSEUDO_ROWS = 10  # of WETEL for each moment, which is enough to look normal


@dataclass(frozen=True)
class Method:
    """A likelihood class, its options and a design."""

    likelihood: type[Likelihood]
    options: Mapping[str, Any]
    design: Design | None

    def __post_init__(self) -> None:
        """Refuse what is no likelihood, or no option of it."""
        if not (isinstance(self.likelihood, type) and issubclass(self.likelihood, Likelihood)):
            raise TypeError(
                f"`likelihood` must be a class such as pr.RETEL, not {self.likelihood!r}."
            )
        accepted = set(inspect.signature(self.likelihood.solve).parameters)
        unknown = set(self.options) - (accepted - {"moments", "weights", "groups", "design"})
        if unknown:
            raise TypeError(
                f"Model has no argument `{min(unknown)}`, and {self.likelihood.__name__} has no "
                "such option. For sampling weights or clusters, use `design`."
            )
        if self.tau_prior is not None:
            require_one_distribution("tau", self.tau_prior)
            if (draws_from(self.tau_prior) <= 0).any():
                raise ValueError("The prior for `tau` must be positive, as pm.Gamma.dist(2, 1) is.")

    @property
    def calibrated(self) -> bool:
        """Whether it is RETEL with ``calibrate=True``, the default without an auxiliary."""
        by_default = "auxiliary" not in self.options
        return self.likelihood is RETEL and bool(self.options.get("calibrate", by_default))

    @property
    def tau_prior(self) -> TensorVariable | None:
        """The prior on τ, if `tau` is a distribution."""
        tau = self.options.get("tau")
        return tau if isinstance(tau, TensorVariable) and parameters_of(tau) else None

    @property
    def fixed_options(self) -> dict[str, Any]:
        """The options, with the default τ in place of a random one, as estimates need them."""
        return {k: x for k, x in self.options.items() if k != "tau" or self.tau_prior is None}

    def in_model(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Give a node's options the enclosing model's τ, which all its nodes share."""
        if self.tau_prior is None:
            return dict(options)
        model = pm.modelcontext(None)
        return {
            **options,
            "tau": model["tau"] if "tau" in model else register("tau", self.tau_prior),
        }

    @property
    def has_units(self) -> bool:
        """Whether an option is in the units of the unscaled moments."""
        return "auxiliary" in self.options or "pseudo" in self.options

    def calibration_options(self, sample: Sample) -> Options:
        """Check RETEL's options for a calibration of this sample."""
        tau = self.options.get("tau")
        auxiliary = self.options.get("auxiliary")
        return options_for(sample, tau, auxiliary, self.options.get("reduced", False))

    def settle(
        self, conditions: Conditions, start: np.ndarray, absorbed: Absorption = NOTHING_ABSORBED
    ) -> tuple[Root, dict[str, Any]]:
        """Solve the conditions. Return the root, which may have failed, and the options for it."""
        options = self.fixed_options
        if self.calibrated:
            known = self.calibration_options(conditions.sample)
            try:
                calibration = calibrate(conditions, start, known, absorbed)
            except NoPilot as error:
                return error.root, options
            assert calibration.root is not None
            return calibration.root, options | {"calibrate": calibration}

        root = find_root(conditions, start)
        if self.likelihood is WETEL and "pseudo" not in options:
            to_moments = np.linalg.pinv(root.local.weighting.whitener) / np.sqrt(root.count)
            p = len(to_moments)
            pseudo = normal_quantiles(_PSEUDO_ROWS * p, p) @ to_moments
            options = {"pseudo": pseudo, "rescale": True} | options
        return root, options

    def describe(self) -> str:
        """Name the likelihood."""
        return self.likelihood.__name__ + (", calibrated" if self.calibrated else "")
