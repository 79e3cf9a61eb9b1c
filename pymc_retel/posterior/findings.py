"""What the draws and the solver show to be wrong, each with its remedy."""

import html
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from scipy.special import ndtr

from ..calibration.groups import variance_ratios
from ..calibration.normal import LEAST_TAU, NormalCalibration
from ..calibration.specification import Test, moment_test
from ..data.checks import listing, name_rows
from ..data.graphs import name_entry, parameters_of
from ..likelihoods.auxiliary import Normal
from ..likelihoods.retel import is_unbounded_in_tau
from ..ops.arrays import ratio_or_zero
from ..solver.problem import Status
from .approximation import Geometry, Quadratic
from .density import Density
from .nodes import Node
from .probes import (
    Draw,
    Evaluator,
    FarDraws,
    Surroundings,
    find_second_mode,
    misfit_limit,
    spaced,
    stepped_columns,
)
from .storage import Trace

# What `diagnose` returns.

_LEGEND = {
    "rows": "how many rows, clusters or blocks the likelihood has.",
    "effective rows": "how many equally weighted rows the tilted weights are worth, on average. "
    "Far fewer than `rows` means that a few carry the fit.",
    "auxiliary probability": "the mean share that the data leave to the auxiliary distribution.",
    "failed solves": "draws at which the likelihood could not be computed.",
}


class Finding(NamedTuple):
    """Something wrong with a node, or with the chains if `node` is empty."""

    node: str
    kind: str
    message: str


@dataclass(frozen=True, repr=False)
class Report:
    """What `diagnose` found. Print it for a short summary that explains its columns.

    Attributes
    ----------
    table : DataFrame
        A row per node: its number of rows, the posterior means of the effective number of
        rows and of the auxiliary probability, and the failed solves. With groups, it shows
        the worst group.
    findings : tuple
        Each has a `node`, a `message` with the remedy, and a `kind`: "convergence",
        "effective draws", "divergences", "tree depth", "tau", "failed", "rejected", "misfit",
        "auxiliary", "dominant row", "unequal groups", "zero gradient", "flat tails",
        "second mode", "sliding" or "given".

    Examples
    --------
    >>> import pandas as pd
    >>> print(pr.Report(pd.DataFrame({"failed solves": [0]}, index=["fit"]), findings=()))
         failed solves
    fit              0
    <BLANKLINE>
    failed solves: draws at which the likelihood could not be computed.
    <BLANKLINE>
    No problems found.
    """

    table: pd.DataFrame
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        verdict = "\n".join(f"- {x.message}" for x in self.findings) or "No problems found."
        if self.table.empty:  # the model has no empirical likelihood
            return verdict
        legend = "\n".join(textwrap.fill(x, 88, subsequent_indent="    ") for x in self._legend())
        return "\n\n".join([self.table.round(2).to_string(), legend, verdict])

    def _repr_html_(self) -> str:
        legend = "<br>".join(map(html.escape, self._legend()))
        items = "".join(f"<li>{html.escape(finding.message)}</li>" for finding in self.findings)
        verdict = f"<ul>{items}</ul>" if items else "<p>No problems found.</p>"
        return f"{self.table.round(2).to_html()}<p><small>{legend}</small></p>{verdict}"

    def _legend(self) -> list[str]:
        lines = [f"{name}: {_LEGEND[name]}" for name in self.table if name in _LEGEND]
        if "groups" in self.table:
            lines.append("With groups, these describe the group that is worst off.")
        return lines


# Turn the solver's results for one node into findings, each with a remedy that is still open.

# Limits on posterior means. Sound fits stay under them even with one to three rows.
_AUXILIARY_PROBABILITY = 0.7
_ROW_GAIN = 1 / 3

_FLAT_SHARE = 0.025  # enough to move an end of a 95% interval
_MISFIT_SHARE = 0.04  # one stuck chain among twenty is still noticed
_REJECTION_LEVEL = 0.01
_SLID = 2  # a posterior sd over the standard error; widening alone gives less
_VARIANCE_RATIO = 4.0  # an interval is then twice or half as long as it should be
_NAMED_PARAMETERS = 3
_MEASURED_DRAWS = 200
_DRAWS_OF_SPREAD = 9  # their median need only be right within a factor
_RUNAWAY_SHARE = 0.05  # of the draws; an ordinary prior puts a ten-thousandth that low


@dataclass(frozen=True)
class Inspection:
    """One node, with its results at each draw. Each check returns a message or None."""

    evaluate: Evaluator
    draws: Sequence[Draw]
    results: dict[str, np.ndarray]
    density: Density
    geometry: Geometry | None
    ours: bool  # whether `sample` made the draws
    by_gradient: bool  # whether NUTS may have

    def row(self) -> dict[str, float]:
        rows = self._mean("rows")
        effective = self._mean("effective_rows")
        worst = np.argmin(np.where(rows > 0, effective, np.inf))
        groups = {"groups": rows.size} if rows.ndim else {}
        return groups | {
            "rows": rows.flat[worst],
            "effective rows": effective.flat[worst],
            "auxiliary probability": self._mean("auxiliary_probability").max(),
            "failed solves": int((~self._solved).sum()),
        }

    def findings(self) -> list[Finding]:
        name = self._node.name
        tau = self._tau_runs_off()
        if tau:  # whatever else looks wrong follows from that
            return [Finding(name, "tau", f"'{name}': {tau}")]
        messages = {
            "failed": self._failed(),
            "misfit": self._misfit() or self._stuck(),
            "auxiliary": self._auxiliary(),
            "dominant row": self._dominant_row(),
            "rejected": self._rejected(),
            "zero gradient": self._zero_gradient(),
            "unequal groups": self._unequal_groups(),
            "flat tails": self._flat_tails(),
            "second mode": self._second_mode(),
            "sliding": self._sliding(),
            "given": self._given_has_moved(),
        }
        return [Finding(name, kind, f"'{name}': {x}") for kind, x in messages.items() if x]

    def _tau_runs_off(self) -> str | None:
        if not is_unbounded_in_tau(self._node.arguments.options):
            return None
        share = np.mean(self._taus < LEAST_TAU, axis=0).max()
        if share <= _RUNAWAY_SHARE or not parameters_of(self._node.arguments.options["tau"]):
            return None
        return (
            f"tau has run off toward zero: it is below {LEAST_TAU:g} in {share:.0%} of the draws. "
            "The likelihood grows without bound there, so these draws say nothing about the other "
            "parameters. Add `calibrate=True`, which normalises the likelihood in tau."
        )

    def _second_mode(self) -> str | None:
        if self.geometry is None or self._quadratic is None or self._node.record.has_one_root:
            return None
        second = find_second_mode(self.density, self.geometry, self._quadratic)
        if second is None:
            return None
        errors = np.linalg.norm(self.geometry.factor, axis=1)
        position = int(ratio_or_zero(abs(second - self.geometry.mode), errors).argmax())
        first, other = (self.density.describe(x, position) for x in (self.geometry.mode, second))
        return (
            f"the posterior has a second mode: the moments also hold near {other}, besides "
            f"{first}. Chains seldom cross between modes, so the draws may miss one, or weigh them "
            "wrongly. Rule one out by a prior or another moment, or use pm.sample_smc."
        )

    def _sliding(self) -> str | None:
        """Look for coefficients whose draws spread far beyond their standard errors."""
        record = self._node.record
        calibration = record.calibration
        if not isinstance(calibration, NormalCalibration) or calibration.sandwich is None:
            return None
        has_link = calibration.tails is not None and not calibration.even
        if not (has_link and record.names) or "given" in record.tensors:
            return None
        params = self._at_some_draws(self._node.inputs.params)
        slid = params.var(axis=0) > _SLID**2 * np.diag(calibration.sandwich)
        names = np.array(record.names)[slid].tolist()
        if not names:
            return None
        # This intercept is at the covariates' means, and only follows the others.
        if len(names) > 1:
            names = [x for x in names if x != "Intercept"]
        return (
            f"the posterior of {listing(names)} is over {_SLID} "
            "times as wide as its standard error. Few rows or events inform it, so the data cannot "
            "rule out a mean near its bound, and the prior decides where the interval lies. "
            "Give it an informative prior, or merge or pool its levels."
        )

    def _given_has_moved(self) -> str | None:
        """Compare the rows' spread at the draws with that at the pilot."""
        calibration = self._node.record.calibration
        if "given" not in self._node.tensors or not isinstance(calibration, NormalCalibration):
            return None
        sample = self._node.arguments.sample().frozen()

        def spread_at(draw: Draw) -> float:
            rows = sample.arrange(self.evaluate.moments(*draw)[0][None])
            return sample.weighted(sample.centered(calibration.rows(rows)) ** 2).sum()

        spread = np.median([spread_at(draw) for draw in spaced(self.draws, _DRAWS_OF_SPREAD)])
        ratio = spread / np.einsum("bgii->", calibration.squares)
        if abs(np.log(ratio)) < np.log(_VARIANCE_RATIO):
            return None
        return (
            f"the moments' variance at the draws is {ratio:.2g} times that at the pilot, because "
            "the variables in `given` lie far from where they were held. The intervals may be too "
            "wide or too narrow. Give those variables an `initval` near their posterior means."
        )

    def _failed(self) -> str | None:
        failed = self.results["status"][~self._solved]
        if not failed.size:
            return None
        kinds = ", ".join(Status(x).name for x in np.unique(failed))
        advice = "" if self.ours else ", and sample with pr.sample()"
        return (
            f"{failed.size} solves failed ({kinds}), so those draws have no density. Check that "
            f"the model still holds the data that was sampled{advice}."
        )

    def _misfit(self) -> str | None:
        limit = misfit_limit(self.results["multiplier"].shape[-1])
        if self._moment_test:  # that much is the moments' own fault
            limit += self._moment_test.statistic
        shares = ((self.results["statistic"] > limit) & self._solved).mean(axis=0)
        flagged = shares > _MISFIT_SHARE
        if not flagged.any():
            return None
        return (
            f"the data reject the moments{self._where(flagged)} at {shares.max():.0%} of the "
            f"draws, where -2 log R is over {limit:.0f}. {self._if_stuck}"
        )

    def _stuck(self) -> str | None:
        if not (self.geometry and self.geometry.complete and self._far_draws):
            return None
        _, share, distance = self._far_draws
        if share <= _MISFIT_SHARE:
            return None
        return (
            f"{share:.0%} of the draws lie up to {distance:,.0f} standard errors from the "
            f"likelihood's maximum, where the density is far lower. {self._if_stuck}"
        )

    def _auxiliary(self) -> str | None:
        mean = self._mean("auxiliary_probability")
        flagged = mean > _AUXILIARY_PROBABILITY
        if self._node.record.calibration:  # a group with no spare rows is meant to borrow
            flagged &= self._mean("rows") > self.results["multiplier"].shape[-1]
        if self._node.learnt or not flagged.any():  # a learnt auxiliary is meant to carry much
            return None
        tau = self._node.arguments.options.get("tau")
        advice = "" if tau is None else " If not, lower `tau`."
        if isinstance(tau, Variable) and parameters_of(tau):
            median = np.median(self._taus)
            advice = f" If not, give `tau` a lower prior: its median is {median:.3g}."
        return (
            f"the auxiliary part carries the fit{self._where(flagged)}, with probability "
            f"{mean.max():.2f}. Check whether the prior or other moments hold the parameter away "
            f"from the data.{advice}"
        )

    def _dominant_row(self) -> str | None:
        mean = self._mean("largest_gain")
        flagged = mean > _ROW_GAIN
        if not flagged.any():
            return None
        units = self._node.record.units
        return (
            f"one {units.noun if units else 'row'} dominates{self._where(flagged)}: tilting adds "
            f"{mean.max():.2f} to its probability. Find it with pr.plot_weights, check it for "
            "errors, and check that the prior and the moments agree with the data."
        )

    def _rejected(self) -> str | None:
        test = self._moment_test
        if test is None or test.pvalue >= _REJECTION_LEVEL:
            return None
        return (
            f"the data reject the over-identifying moments: J is {test.statistic:.1f} on "
            f"{test.df} degrees of freedom (p = {test.pvalue:.2g}). No parameter value satisfies "
            "them all, so the posterior is a compromise, and too narrow. Find the moments or "
            "instruments that are wrong, and drop them."
        )

    def _zero_gradient(self) -> str | None:
        if not self.by_gradient:
            return None
        flagged = stepped_columns(self.evaluate, self.draws)
        if not flagged.any():
            return None
        flagged = np.broadcast_to(flagged, self.results["multiplier"].shape[-1])
        return (
            f"the moments' gradient is zero in {name_rows(flagged, 'column')}, as an indicator's "
            "is, so NUTS cannot see them. Smooth them, as pr.moments.quantile does, or sample "
            "with pm.Slice, pm.Metropolis or pm.sample_smc."
        )

    def _unequal_groups(self) -> str | None:
        record = self._node.record
        auxiliary = record.arguments.options.get("auxiliary") or Normal()
        from_rows = isinstance(auxiliary, Normal) and auxiliary.cov is None
        pools_one_covariance = record.name == "RETEL" and from_rows and not record.calibration
        if not pools_one_covariance or self._node.labels is None or self._solved.ndim != 2:
            return None
        sample = self._node.arguments.sample()
        if not sample.is_known:
            return None
        best = np.nan_to_num(self.results["statistic"], nan=np.inf).sum(axis=1).argmin()
        (moments,) = self.evaluate.moments(*self.draws[best])
        sample = sample.frozen()
        ratios = variance_ratios(sample.with_rows(sample.arrange(moments[None])))
        flagged = (abs(np.log(ratios)) > np.log(_VARIANCE_RATIO)).any(axis=1)
        if not flagged.any():
            return None
        return (
            f"the groups share one covariance, but their own variances run from {ratios.min():.2g} "
            f"to {ratios.max():.2g} times it, so intervals are too wide or too narrow"
            f"{self._where(flagged)}. Use `calibrate=True`, which gives each group its own."
        )

    def _flat_tails(self) -> str | None:
        if self._surroundings is None or self._far_draws is None:
            return None
        plateau = self._far_draws.on_plateau
        mass = (
            f"{plateau.share:.0%} of the draws lie, up to {self._far_draws.distance:,.0f} standard "
            "errors from its maximum"
        )
        if plateau.share <= _MISFIT_SHARE:
            plateau = self._surroundings.plateau()
            mass = f"about {plateau.share:.0%} of the posterior lies, whether sampled or not"
            if plateau.share <= _FLAT_SHARE:
                return None
        names = map(self.density.name_of, plateau.positions[:_NAMED_PARAMETERS])
        return (
            f"the likelihood levels off along {' and '.join(names)}. Only the prior acts on that "
            f"plateau, where {mass}. {self._if_flat}"
        )

    @property
    def _node(self) -> Node:
        return self.evaluate.node

    @property
    def _quadratic(self) -> Quadratic | None:
        return self.geometry.quadratics.get(self._node) if self.geometry else None

    @cached_property
    def _surroundings(self) -> Surroundings | None:
        if not (self.geometry and self._quadratic) or self.density.model.discrete_value_vars:
            return None
        if not self.geometry.free[self._quadratic.positions].any():
            return None
        return Surroundings(self.evaluate, self.density, self.geometry)

    @cached_property
    def _far_draws(self) -> FarDraws | None:
        return self._surroundings.far_draws(self.draws) if self._surroundings else None

    @cached_property
    def _moment_test(self) -> Test | None:
        if self._node.record.pilot:
            return self._node.record.moment_test
        if self._quadratic is None or self._quadratic.root is None:
            return None
        return moment_test(self._quadratic.conditions, self._quadratic.root)

    @cached_property
    def _taus(self) -> np.ndarray:
        return self._at_some_draws(self._node.arguments.options["tau"])

    @cached_property
    def _solved(self) -> np.ndarray:
        return self.results["status"] == Status.CONVERGED

    @property
    def _if_stuck(self) -> str:
        conflict = "the prior contradicts the data, or the moments contradict each other."
        if self.ours:
            return f"Either {conflict}"
        return f"A chain may be stuck, so sample with pr.sample(). Otherwise {conflict}"

    @property
    def _if_flat(self) -> str:
        if self._node.record.calibration:
            return (
                "The moments say little about that parameter, as with weak instruments or few "
                "rows. Give it an informative prior, and report that it matters."
            )
        likelihood = "" if self._node.record.name == "RETEL" else "pr.RETEL with "
        sampler = "" if self.ours else " and pr.sample()"
        return f"Use {likelihood}`calibrate=True`{sampler}, or tighten the prior."

    def _at_some_draws(self, variable: Variable) -> np.ndarray:
        value_at = self.evaluate.function_of_draws([variable])
        return np.array([value_at(*draw)[0] for draw in spaced(self.draws, _MEASURED_DRAWS)])

    def _mean(self, key: str) -> np.ndarray:
        """Average a result over the draws at which the solve succeeded."""
        total = np.where(self._solved, self.results[key], 0).sum(axis=0)
        return total / np.maximum(self._solved.sum(axis=0), 1)

    def _where(self, flagged: np.ndarray) -> str:
        if not flagged.ndim:
            return ""
        labels = self._node.labels
        if flagged.ndim > 1 or labels is None:
            return f" in {name_rows(flagged, 'group')}"
        plural = "s" if flagged.sum() > 1 else ""
        return f" in group{plural} {listing(list(labels[flagged]))}"


# Findings about the chains themselves, whatever the likelihood.

_FEWEST_DRAWS = 4  # for which R-hat is defined
_RHAT = 1.01
_RHAT_NOISE, _LARGEST_RHAT = 10, 1.1  # a run of n draws is allowed 10 / n more, up to that
_LEAST_EFFECTIVE = 100  # draws for each chain, as in PyMC
_LEAST_EFFECTIVE_SHARE = 0.15  # a run that is short on purpose is held to this share in its place
_ESS_DRAWS = 50  # with fewer, the effective sample size is mostly noise
_DIVERGENT_SHARE = 0.01
_DEEPEST_SHARE = 0.05  # as in PyMC

# ArviZ takes 2 ms for an entry, so coarse ranks choose the entries that it looks at.
_SUSPECTS = 10  # by each of three measures
_RANK_LEVELS = ndtr(np.linspace(-2, 2, 8))  # the number of these that a draw exceeds is near normal
_BATCHES = 10  # of each chain, whose means show the autocorrelation
_CHUNK = 256  # entries that are ranked at once


def sampler_findings(idata: Trace, ours: bool) -> Iterator[Finding]:
    """Report draws that diverged or were cut short. `ours` tells that `sample` made them."""
    statistics = getattr(idata, "sample_stats", {})

    def share_of(*names: str) -> float:
        return max((float(statistics[x].mean()) for x in names if x in statistics), default=0.0)

    share = share_of("diverging")
    if share > _DIVERGENT_SHARE:
        advice = "Raise `target_accept`" if ours else "Sample with pr.sample()"
        message = (
            f"{share:.0%} of the draws diverged, so part of the posterior may be missing. "
            f"{advice}. The edge of the convex hull, or a hierarchical prior's funnel, can also "
            "cause this."
        )
        yield Finding("", "divergences", message)
    share = share_of("reached_max_treedepth", "maxdepth_reached")
    if share > _DEEPEST_SHARE:
        message = (
            f"{share:.0%} of the draws reached the largest tree depth, so the chains move slowly. "
            "Raise `max_treedepth`. If groups have many rows, write their effects in the centred "
            "form, as pm.Normal(name, mean, sd)."
        )
        yield Finding("", "tree depth", message)


def convergence_findings(idata: Trace, model: pm.Model, ours: bool) -> Iterator[Finding]:
    """Report chains that disagree, or else too few effective draws."""
    posterior = idata.posterior
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws < _FEWEST_DRAWS:
        return
    names, values = _suspects(posterior, model)
    dataset = xr.Dataset({"x": (["chain", "draw", "entry"], values)})
    advice = "Raise `tune` and `draws`" if ours else "Sample with pr.sample()"

    with np.errstate(all="ignore"):  # a constant has neither measure
        rhats = np.nan_to_num(az.rhat(dataset)["x"].values, nan=1.0) if chains > 1 else np.ones(1)
        sizes = np.nan_to_num(az.ess(dataset)["x"].values, nan=np.inf)
    enough = chains * min(_LEAST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * draws)
    if rhats.max() > min(_RHAT + _RHAT_NOISE / draws, _LARGEST_RHAT):
        message = (
            f"The chains disagree: R-hat is {rhats.max():.2f} for {names[rhats.argmax()]}, so the "
            f"draws do not describe the posterior. {advice}, and act on any other finding first."
        )
        yield Finding("", "convergence", message)
    elif draws >= _ESS_DRAWS and sizes.min() < enough:
        message = (
            f"There are only {sizes.min():.0f} effective draws of {names[sizes.argmin()]}, so its "
            f"interval and its R-hat are unreliable. {advice}."
        )
        yield Finding("", "effective draws", message)


def _suspects(posterior: xr.Dataset, model: pm.Model) -> tuple[list[str], np.ndarray]:
    """Return the names and the (chain, draw, entry) values of the entries that mix worst."""
    variables = [x for x in (*model.free_RVs, *model.deterministics) if x.name in posterior]
    arrays = [posterior[x.name].transpose("chain", "draw", ...).values for x in variables]
    tables = [x.reshape(*x.shape[:2], -1) for x in arrays]
    chunks = [x[..., k : k + _CHUNK] for x in tables for k in range(0, x.shape[2], _CHUNK)]
    measures = np.hstack([_disagreements(x) for x in chunks])
    chosen = np.unique(np.argsort(-measures, axis=1, kind="stable")[:, :_SUSPECTS])

    starts = np.cumsum([0, *(x.shape[2] for x in tables)])
    names = []
    values = []
    for position, k in zip(chosen, np.searchsorted(starts, chosen, "right") - 1, strict=True):
        entry = position - starts[k]
        names.append(name_entry(model, variables[k], np.unravel_index(entry, arrays[k].shape[2:])))
        values.append(tables[k][..., entry])
    return names, np.stack(values, axis=-1).astype(float)


def _disagreements(values: np.ndarray) -> np.ndarray:
    """Measure how the half chains differ in place and in spread, and how short batches do."""
    chains, draws, entries = values.shape
    rows = np.ascontiguousarray(values.reshape(-1, entries).T)
    cuts = np.sort(rows, axis=1)[:, (_RANK_LEVELS * chains * draws).astype(int)]
    ranks = sum((rows > cut[:, None]).view(np.int8) for cut in cuts.T)
    ranks = np.reshape(ranks, (entries, chains, draws)).astype(np.float32)
    distances = abs(ranks - len(_RANK_LEVELS) / 2)

    def between(x: np.ndarray, parts: int) -> np.ndarray:
        length = max(draws // parts, 1)
        means = x[..., : draws // length * length].reshape(entries, -1, length).mean(axis=2)
        return means.var(axis=1) / (x.var(axis=(1, 2)) + np.finfo(np.float32).tiny)

    return np.array([between(ranks, 2), between(distances, 2), between(ranks, _BATCHES)])
