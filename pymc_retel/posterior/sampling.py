"""`pm.sample`, started in the right place and followed by the diagnostics."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from . import storage
from .density import Density
from .diagnostics import examine
from .geometry import Geometry, find_geometry
from .search import search
from .starts import finite_point
from .storage import Trace
from .whitening import WHITENED, Whitening, whitened_model

_SHORT_TUNING = 400  # enough when the posterior's shape is known
_TARGET_ACCEPT = 0.9  # these posteriors have heavier tails than a normal
_IF_NORMAL = 150, 0.8  # the same two settings when they do not, as with many rows


def sample(draws: int = 1000, *, model: pm.Model | None = None, **arguments: Any) -> Trace:
    """Sample a model that has a likelihood from this package. Use it in place of `pm.sample`.

    It solves the moment conditions, starts the chains scattered around that solution, and
    samples in coordinates in which the posterior is round. Then it checks the result as
    `diagnose` does. It changes where and how the model is sampled, but not its posterior.

    Parameters
    ----------
    draws : int, default 1000
    model : Model, optional
        The default is the enclosing model.
    **arguments
        For `pm.sample`. `target_accept` defaults to 0.9, and `tune` to 400 when the moments
        determine all their parameters. If the posterior is also close to normal, they default
        to 0.8 and 150. `initvals` is where the search for the mode begins.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`, with the groups that `diagnose` adds, less the rows'
        probabilities. For large data those groups hold only some of the draws.

    Warns
    -----
    DiagnosticWarning
        Once for each finding.

    Examples
    --------
    >>> year = np.arange(1990.0, 2020.0)
    >>> y, X = 0.3 * year + np.sin(year), np.column_stack([np.ones(30), year])
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 100, shape=2)
    ...     fit = pr.RETEL("fit", pr.moments.linear(y, X, beta), calibrate=True)
    ...     idata = pr.sample(chains=2, cores=1, random_seed=1, progressbar=False)
    >>> print(idata.posterior["beta"][..., 1].median().values.round(1))
    0.3
    """
    model, initvals = pm.modelcontext(model), arguments.get("initvals")
    shown = bool(arguments.get("progressbar", True)) and not arguments.get("quiet")
    with _working("Finding the mode", shown):
        density = Density(model, initvals[0] if isinstance(initvals, list | tuple) else initvals)
        geometry = find_geometry(density) if density.nodes else None
        center = _center(density, geometry)
    if not (density.nodes and density.variables):
        return pm.sample(draws, model=model, **arguments)

    wanted = arguments.pop("var_names", None)
    if unknown := set(wanted or ()) - set(model.named_vars):
        raise ValueError(f"`var_names` has {sorted(unknown)}, which the model does not.")
    names = [x.name for x in model.free_RVs]
    names += [x.name for x in model.deterministics if wanted is None or x.name in wanted]
    if _needs_own_variables(model, arguments):
        arguments = {"initvals": density.natural(center), "init": "adapt_diag"} | arguments
        idata = pm.sample(draws, model=model, var_names=wanted and names, **arguments)
    else:
        idata = _sample_whitened(density, geometry, center, names, draws, arguments)
    if hasattr(idata, "posterior"):
        examine(idata, density, geometry, after_sample=True, probabilities=False, progressbar=shown)
        storage.drop(idata, [] if wanted is None else [x for x in names if x not in wanted])
    return idata


def _center(density: Density, geometry: Geometry | None) -> np.ndarray:
    start = finite_point(density, geometry) if geometry else None
    if start is not None:
        return start
    near = geometry.mode if geometry else density.start
    if not any(node.record.bounded for node in density.nodes) or not density.variables:
        return density.start
    return search(density, near, np.random.default_rng(0))


def _needs_own_variables(model: pm.Model, arguments: dict[str, Any]) -> bool:
    """Tell whether something refers to the model's variables, so that they cannot be replaced."""
    own = any(arguments.get(name) is not None for name in ("step", "trace", "callback"))
    transformed = (arguments.get("idata_kwargs") or {}).get("include_transformed")
    return bool(
        own
        or transformed
        or model.discrete_value_vars
        or not arguments.get("return_inferencedata", True)
    )


def _sample_whitened(
    density: Density,
    geometry: Geometry | None,
    center: np.ndarray,
    names: list[str],
    draws: int,
    arguments: dict[str, Any],
) -> Trace:
    whitening, complete = Whitening.around(center, geometry), bool(geometry and geometry.complete)
    normal = complete and whitening.is_normal(density, np.random.default_rng(0))
    tune, target_accept = _IF_NORMAL if normal else (_SHORT_TUNING, _TARGET_ACCEPT)
    whitening = whitening.dispersed(density, np.random.default_rng(0))
    arguments.pop("initvals", None)
    if complete and arguments.get("tune") is None:
        arguments["tune"] = tune
    nuts = {**arguments.get("nuts", {}), **(arguments.get("nuts_sampler_kwargs") or {})}
    if "target_accept" not in nuts:
        arguments.setdefault("target_accept", target_accept)
    idata_kwargs = dict(arguments.pop("idata_kwargs", None) or {})
    observed = idata_kwargs.pop("log_likelihood", False)
    inner = whitened_model(density, whitening, names)
    idata = pm.sample(draws, model=inner, idata_kwargs=idata_kwargs or None, **arguments)
    storage.drop(idata, [WHITENED])
    storage.add_data(idata, density.model)
    if observed:
        storage.add_observed_log_likelihood(idata, density.model)
    return idata


@contextmanager
def _working(text: str, shown: bool) -> Iterator[None]:
    columns = SpinnerColumn(), TextColumn(text), TimeElapsedColumn()
    with Progress(*columns, disable=not shown, transient=True) as progress:
        progress.add_task(text)
        yield
