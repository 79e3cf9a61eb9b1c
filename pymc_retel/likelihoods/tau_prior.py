"""Tell, when an uncalibrated RETEL is built, whether the prior on τ lets the posterior run off."""

import math

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from ..data import checks
from ..data.previews import preview
from ..data.sample import Sample

_SMALL, _TINY = 1e-4, 1e-8  # two values of τ, between which the posterior must not rise
_RISE = 0.1  # in log density; a posterior that is just flat here still falls in the end


def warn_if_tau_runs_off(name: str, sample: Sample, tau: Variable) -> None:
    """Warn unless the prior vanishes at zero fast enough to offset the likelihood's growth.

    Outside the convex hull of a group's rows, the full form's likelihood grows like 1 / τ.
    """
    known = preview(tau)
    if known.fixed or known.values is None:
        return
    terms = math.prod(x or 1 for x in sample.shape_now) / known.values.size  # that share each τ
    try:
        small, tiny = (
            _log_prior(tau, np.full_like(known.values, x, float)) for x in (_SMALL, _TINY)
        )
    except (NotImplementedError, RuntimeError, ValueError):  # PyMC cannot derive its density
        runs_off = terms > 1
    else:
        runs_off = tiny > -np.inf and tiny + terms * np.log(_SMALL / _TINY) > small + _RISE
    if runs_off:
        each = f"each of its {terms:.0f} groups' likelihoods" if terms > 1 else "the likelihood"
        checks.warn(
            f"The prior on `tau` in '{name}' lets the posterior run off to tau = 0, because "
            f"{each} can grow like 1 / tau. Add `calibrate=True`, which normalises the likelihood "
            "in tau. Or pass `reduced=True`, or bound tau away from zero."
        )


def _log_prior(tau: Variable, value: np.ndarray) -> float:
    """Return the largest log density of an entry of log τ."""
    log_density = preview(pm.logp(tau, value, warn_rvs=False)).values
    if log_density is None:
        raise NotImplementedError
    return float(np.max(log_density) + np.log(value.max()))
