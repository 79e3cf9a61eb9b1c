"""Sampling designs: what makes observations dependent, or unequally weighted."""

from .base import Design, Units
from .clusters import Clusters
from .replicates import Replicates
from .series import TimeSeries
from .survey import Survey

__all__ = ["Clusters", "Design", "Replicates", "Survey", "TimeSeries", "Units"]
