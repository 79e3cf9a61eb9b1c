"""Auxiliary distributions, with which RETEL's rows share their probability.

Any argument may be a random variable. Leading axes give each batch member or group
its own value.
"""

from .likelihoods.auxiliary import Bernoulli, Cumulant, Discrete, Normal

__all__ = ["Bernoulli", "Cumulant", "Discrete", "Normal"]
