"""`pm.sample`, started in the right place and followed by the diagnostics."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from ..data import checks
from ..runtime.collector import new_garbage_only
from ..runtime.progress import is_shown, working
from . import rotation, storage, taped
from .compiled import compile_and_sample
from .density import Density
from .diagnostics import examine
from .geometry import Geometry, find_geometry
from .nuts import run_nuts
from .search import search
from .starts import finite_point
from .storage import Trace
from .whitening import WHITENED, Whitening, whitened_model


class _Tuning(NamedTuple):
    """The defaults for NUTS."""

    steps: int | None  # None leaves the sampler's own
    target_accept: float | None


_SHAPE_UNKNOWN = _Tuning(None, 0.9)  # these posteriors have heavier tails than a normal
_SHAPE_KNOWN = _Tuning(400, 0.9)
_NORMAL = _Tuning(150, 0.8)  # as with many rows; only the step size is left to find
_NEARLY_NORMAL = 0.05  # as `Whitening.departure` measures it
# A formula's pooled effects are scaled already, and so many of them keep the steps short anyway.
_MANY_GROUPS, _MANY = _Tuning(200, 0.8), 400


def sample(draws: int = 1000, *, model: pm.Model | None = None, **arguments: Any) -> Trace:
    """Sample a model that has a likelihood from this package. Use it in place of `pm.sample`.

    It solves the moment conditions, starts the chains scattered around that solution, and
    samples in coordinates in which the posterior is round. Hyperparameters, and variables that
    the moments do not use, are left to the sampler's own tuning. Then it checks the result as
    `diagnose` does. It changes where and how the model is sampled, but not its posterior. Most
    models need no compilation.

    Parameters
    ----------
    draws : int, default 1000
    model : Model, optional
        The default is the enclosing model.
    **arguments
        For `pm.sample`. `target_accept` defaults to 0.9, and `tune` to 400 when the moments
        determine all their parameters. If the posterior is also close to normal, they default
        to 0.8 and 150. Larger data with such a posterior get a quicker Hamiltonian sampler,
        unless you set `nuts_sampler` or an option of NUTS. `initvals` is where the search for
        the mode begins.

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
    with new_garbage_only():
        return sample_model(pm.modelcontext(model), draws, arguments)


def sample_model(
    model: pm.Model, draws: int, arguments: dict[str, Any], coefficients: Sequence[str] = ()
) -> Trace:
    """Do the work of `sample`. If `coefficients` names variables, only those are whitened."""
    shown = is_shown(arguments)
    initvals = arguments.get("initvals")
    with working("Finding the mode", shown):
        density = Density(model, initvals[0] if isinstance(initvals, list | tuple) else initvals)
        if not density.variables or not (density.nodes or coefficients):
            geometry = center = None
        else:
            free = density.entries_of([model[x] for x in coefficients]) if coefficients else None
            geometry = find_geometry(density, free)
            center = _center(density, geometry)
    if center is None:
        return compile_and_sample(density.model, draws, arguments)

    wanted = arguments.pop("var_names", None)
    names = _names_to_record(model, wanted)
    if _needs_own_variables(model, arguments):
        arguments["var_names"] = wanted and names
        idata = _sample_own_variables(density, center, draws, arguments)
    else:
        pooled = bool(coefficients)
        idata = _sample_whitened(density, geometry, center, pooled, names, draws, arguments)
    if hasattr(idata, "posterior"):
        _examine_safely(idata, density, geometry, shown)
        if wanted is not None:
            storage.drop(idata, [x for x in names if x not in wanted])
    return idata


def _center(density: Density, geometry: Geometry | None) -> np.ndarray:
    """Return the point around which the chains start."""
    start = finite_point(density, geometry) if geometry else None
    if start is not None:
        return start
    if not any(node.record.bounded for node in density.nodes):
        return density.start
    return search(density, geometry.mode if geometry else density.start, np.random.default_rng(0))


def _names_to_record(model: pm.Model, wanted: Sequence[str] | None) -> list[str]:
    """List the wanted variables, and all the free ones, which the diagnostics need."""
    unknown = set(wanted or ()) - set(model.named_vars)
    if unknown:
        raise ValueError(f"`var_names` has {sorted(unknown)}, which the model does not.")
    derived = [x.name for x in model.deterministics if wanted is None or x.name in wanted]
    return [x.name for x in model.free_RVs] + derived


def _needs_own_variables(model: pm.Model, arguments: dict[str, Any]) -> bool:
    """Tell whether something refers to the model's variables, so that they cannot be replaced."""
    return bool(
        model.discrete_value_vars
        or any(arguments.get(name) is not None for name in ("step", "trace", "callback"))
        or (arguments.get("idata_kwargs") or {}).get("include_transformed")
        or not arguments.get("return_inferencedata", True)
    )


def _sample_own_variables(
    density: Density, center: np.ndarray, draws: int, arguments: dict[str, Any]
) -> Trace:
    """Start at the centre, with no jitter. Starts that are given chain by chain go on top of it."""
    start = density.natural(center)
    given = arguments.pop("initvals", None)
    initvals = [start | dict(x or {}) for x in given] if isinstance(given, list | tuple) else start
    arguments.setdefault("init", "adapt_diag")
    return compile_and_sample(density.model, draws, arguments | {"initvals": initvals})


def _sample_whitened(
    density: Density,
    geometry: Geometry | None,
    center: np.ndarray,
    pooled: bool,
    names: list[str],
    draws: int,
    arguments: dict[str, Any],
) -> Trace:
    with working("Measuring the posterior's shape", is_shown(arguments)):
        whitening = Whitening.around(center, geometry)
        departure = np.inf
        tuning = _MANY_GROUPS if pooled and len(center) > _MANY else _SHAPE_UNKNOWN
        if geometry and geometry.complete:
            departure = whitening.departure(density, np.random.default_rng(0))
            tuning = _NORMAL if departure < _NEARLY_NORMAL else _SHAPE_KNOWN

    arguments.pop("initvals", None)
    idata_kwargs = dict(arguments.pop("idata_kwargs", None) or {})
    wants_log_likelihood = idata_kwargs.pop("log_likelihood", False)
    arguments["idata_kwargs"] = idata_kwargs or None

    idata = None
    if rotation.suits(density, departure, arguments):
        with_defaults = _with_tuning(arguments, _Tuning(rotation.WARM_UP, None))
        idata = _sample_taped(
            rotation.run_rotations, density, whitening, names, draws, with_defaults
        )
    if idata is None:
        idata = _sample_by_nuts(density, whitening, names, draws, _with_tuning(arguments, tuning))
    storage.add_data(idata, density.model)
    if wants_log_likelihood:
        storage.add_observed_log_likelihood(idata, density.model)
    return idata


def _sample_by_nuts(
    density: Density, whitening: Whitening, names: list[str], draws: int, arguments: dict[str, Any]
) -> Trace:
    with working("Choosing starts", is_shown(arguments)):
        whitening = whitening.dispersed(density, np.random.default_rng(0))
    idata = _sample_taped(run_nuts, density, whitening, names, draws, arguments)
    if idata is None:
        with warnings.catch_warnings():  # groups may well be called that
            warnings.filterwarnings("ignore", "Found dimension named 'sample'")
            idata = compile_and_sample(whitened_model(density, whitening, names), draws, arguments)
        storage.drop(idata, [WHITENED])
    return idata


def _sample_taped(
    sampler: taped.Sampler,
    density: Density,
    whitening: Whitening,
    names: list[str],
    draws: int,
    arguments: dict[str, Any],
) -> Trace | None:
    """Sample without compiling, if the arguments and the model allow it."""
    if not taped.accepts(draws, arguments):
        return None
    model = taped.TapedModel.of(density, whitening, names)
    return None if model is None else model.sample(sampler, taped.Settings.of(draws, arguments))


def _with_tuning(arguments: dict[str, Any], tuning: _Tuning) -> dict[str, Any]:
    """Fill in what the user has not chosen."""
    arguments = dict(arguments)
    if tuning.steps and arguments.get("tune") is None:
        arguments["tune"] = tuning.steps
    nuts = {**arguments.get("nuts", {}), **(arguments.get("nuts_sampler_kwargs") or {})}
    if tuning.target_accept and "target_accept" not in nuts:
        arguments.setdefault("target_accept", tuning.target_accept)
    return arguments


def _examine_safely(idata: Trace, density: Density, geometry: Geometry | None, shown: bool) -> None:
    """Run the diagnostics. The draws may have taken hours, so no error here may lose them."""
    try:
        examine(idata, density, geometry, after_sample=True, probabilities=False, progressbar=shown)
    except Warning:  # the user has asked for warnings to be errors
        raise
    except Exception as error:
        checks.warn(
            "The draws are returned unchecked, because the diagnostics stopped with "
            f"{type(error).__name__}: {error} Call pr.diagnose for the traceback."
        )
