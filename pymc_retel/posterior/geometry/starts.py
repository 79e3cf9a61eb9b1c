"""Initial values in the bulk of the posterior, where every likelihood is finite."""

import numpy as np
import pymc as pm

from ...runtime.progress import shows_progress
from ..density import Density, Point
from .approximation import Geometry, find_geometry
from .search import search

_SHARES = np.array([1, 0.9, 0.7, 0.5, 0.25, 0.1, 0])  # of the way from the solution to the mode


@shows_progress("Finding a start")
def find_start(
    model: pm.Model | None = None, *, random_seed: int | np.random.Generator | None = 0
) -> Point:
    """Find initial values with finite density, in the bulk of the posterior.

    `sample` does this by itself; use `find_start` with other samplers. If the moments
    determine their parameters, it returns the approximate mode. Otherwise, as in a
    hierarchical model, it runs short chains, which takes longer.

    Parameters
    ----------
    model : Model, optional
        The default is the enclosing model.
    random_seed : int or Generator, default 0

    Returns
    -------
    dict
        For ``pm.sample(initvals=start, init="adapt_diag")``. That `init` turns off the
        jitter, which would throw the start out of the hull. Discrete variables keep
        their usual initial values.

    Raises
    ------
    RuntimeError
        If it finds no such point.

    Examples
    --------
    >>> y = np.array([101.00, 101.02, 101.05, 101.07, 101.10])
    >>> with pm.Model():
    ...     fit = pr.ETEL("fit", y - pm.Normal("theta", 0, 100))
    ...     start = pr.find_start()
    >>> bool(101.0 < start["theta"] < 101.1)
    True
    """
    density = Density(pm.modelcontext(model))
    if not density.variables:
        raise ValueError(
            "The model has no continuous variable to search over. Set `initvals` by hand."
        )
    geometry = find_geometry(density)
    start = finite_point(density, geometry) if geometry and geometry.complete else None
    if start is None:
        near = geometry.mode if geometry else density.start
        start = search(density, near, np.random.default_rng(random_seed))
    return density.natural(start)


def finite_point(density: Density, geometry: Geometry) -> np.ndarray | None:
    """Return the highest point between the approximate mode and the solution of the moments.

    The approximation knows nothing of the hull, so the priors can pull its mode out of it.
    """
    solution = np.where(geometry.free, geometry.solution, geometry.mode)
    best = max(solution + _SHARES[:, None] * (geometry.mode - solution), key=density)
    return best if np.isfinite(density(best)) else None
