"""Sampling designs, for observations that are dependent or unequally weighted.

Pass one as ``design=`` to any likelihood, to `estimate` or to `Model`.
"""

from .data.designs import Clusters, TimeSeries
from .data.surveys import Replicates, Survey

__all__ = ["Clusters", "Replicates", "Survey", "TimeSeries"]
