"""Turn the solver's results into findings, each with a remedy that is still open."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import chi2

from ..calibration.roots import Root
from ..calibration.shrinkage import variance_ratios
from ..data.checks import name_rows
from ..data.sample import Sample
from ..likelihoods.auxiliary import Normal
from ..solver.status import Status
from .density import Density
from .evaluation import Draw, Evaluator
from .geometry import Geometry
from .probes import Surroundings, stepped_columns
from .report import Finding
from .storage import Trace

# Limits on posterior means. Sound fits stay under them even with one to three rows.
_AUXILIARY_PROBABILITY = 0.7
_ROW_GAIN = 1 / 3
_FLAT_SHARE = 0.025  # enough to move an end of a 95% interval
_DIVERGENT_SHARE = 0.01
_REJECTION_LEVEL = 0.01
_VARIANCE_RATIO = 4.0

# The chi-square is rough in small samples, so a misfit must exceed a far quantile threefold.
# One stuck chain among twenty is still noticed.
_MISFIT_LEVEL, _MISFIT_MARGIN, _MISFIT_SHARE = 1e-9, 3, 0.04


def chain_findings(idata: Trace, model: pm.Model, started: bool) -> Iterator[Finding]:
    """Report chains that disagree or diverge. `started` tells that `sample` made them."""
    draws = xr.Dataset({x.name: idata.posterior[x.name] for x in model.free_RVs})
    if draws.sizes["chain"] > 1 and draws.sizes["draw"] >= 4:
        with np.errstate(all="ignore"):
            rhats = {
                name: np.nan_to_num(x.values, nan=1.0).max()
                for name, x in az.rhat(draws).data_vars.items()
            }
        name = max(rhats, key=rhats.__getitem__)
        if rhats[name] > 1.01 + min(10 / draws.sizes["draw"], 0.09):  # short runs are noisier
            advice = "Raise `tune` and `draws`" if started else "Sample with pr.sample()"
            yield Finding(
                "",
                "convergence",
                f"The chains disagree: R-hat is {rhats[name]:.2f} for {name}, so the draws do not "
                f"describe the posterior. {advice}, and act on any other finding first.",
            )
    stats = getattr(idata, "sample_stats", {})
    if "diverging" in stats and (share := float(stats["diverging"].mean())) > _DIVERGENT_SHARE:
        advice = "Raise `target_accept`" if started else "Sample with pr.sample()"
        yield Finding(
            "",
            "divergences",
            f"{share:.0%} of the draws diverged, so part of the posterior may be missing. "
            f"{advice}. The edge of the convex hull, or a hierarchical prior's funnel, can also "
            "cause this.",
        )


@dataclass(frozen=True)
class Inspection:
    """One node, with its results at each draw."""

    evaluate: Evaluator
    draws: Sequence[Draw]
    results: dict[str, np.ndarray]
    density: Density
    geometry: Geometry | None
    started: bool  # whether `sample` made the draws
    by_gradient: bool  # whether NUTS may have

    def row(self) -> dict[str, float]:
        """Summarise the node for the report's table."""
        effective, rows = self._mean("effective_rows"), self._mean("rows")
        worst = np.argmin(np.where(rows > 0, effective, np.inf))
        return ({"groups": rows.size} if rows.ndim else {}) | {
            "rows": rows.flat[worst],
            "effective rows": effective.flat[worst],
            "auxiliary probability": self._mean("auxiliary_probability").max(),
            "failed solves": int((~self._solved).sum()),
        }

    def findings(self) -> list[Finding]:
        """List what is wrong, with at most one finding of each kind."""
        name, found = self.evaluate.node.name, dict[str, str]()
        for kind, message in (*self._of_solves(), *self._of_moments(), *self._of_surroundings()):
            found.setdefault(kind, message)
        return [Finding(name, kind, f"'{name}': {message}") for kind, message in found.items()]

    def _of_solves(self) -> Iterator[tuple[str, str]]:
        status, record = self.results["status"], self.evaluate.node.record
        if (failed := status[~self._solved]).size:
            kinds = ", ".join(Status(x).name for x in np.unique(failed))
            advice = "" if self.started else ", and sample with pr.sample()"
            yield (
                "failed",
                f"{failed.size} solves failed ({kinds}), so those draws have no density. Check "
                f"that the model still holds the data that was sampled{advice}.",
            )
        limit = _MISFIT_MARGIN * chi2.isf(_MISFIT_LEVEL, self.results["multiplier"].shape[-1])
        least = self._root.statistic if self._root else 0.0  # that much is the moments' own fault
        shares = ((self.results["statistic"] > limit + least) & self._solved).mean(axis=0)
        if (flagged := shares > _MISFIT_SHARE).any():
            yield (
                "misfit",
                f"the data reject the moments{self._where(flagged)} at {shares.max():.0%} of the "
                f"draws, where -2 log R is over {limit + least:.0f}. {self._if_stuck}",
            )
        if (
            flagged := (mean := self._mean("auxiliary_probability")) > _AUXILIARY_PROBABILITY
        ).any():
            tau = " If not, lower `tau`." * (
                record.arguments.options.get("tau") is not None or "tau" in record.symbolic
            )
            yield (
                "auxiliary",
                f"the auxiliary part carries the fit{self._where(flagged)}, with probability "
                f"{mean.max():.2f}. Check whether the prior or other moments hold the parameter "
                f"away from the data.{tau}",
            )
        if (flagged := (mean := self._mean("largest_gain")) > _ROW_GAIN).any():
            noun = record.units.noun if record.units else "row"
            yield (
                "dominant row",
                f"one {noun} dominates{self._where(flagged)}: tilting adds {mean.max():.2f} to "
                "its probability. Find it with pr.plot_weights, check it for errors, and check "
                "that the prior and the moments agree with the data.",
            )

    def _of_moments(self) -> Iterator[tuple[str, str]]:
        if self._root and self._root.pvalue < _REJECTION_LEVEL:
            yield (
                "rejected",
                f"the data reject the over-identifying moments: J is {self._root.statistic:.1f} "
                f"on {self._root.df} degrees of freedom (p = {self._root.pvalue:.2g}). No "
                "parameter value satisfies them all, so the posterior is a compromise, and too "
                "narrow. Find the moments or instruments that are wrong, and drop them.",
            )
        if self.by_gradient and (flagged := stepped_columns(self.evaluate, self.draws)).any():
            flagged = np.broadcast_to(flagged, self.results["multiplier"].shape[-1])
            yield (
                "zero gradient",
                f"the moments' gradient is zero in {name_rows(flagged, 'column')}, as an "
                "indicator's is, so NUTS cannot see them. Smooth them, as pr.moments.quantile "
                "does, or sample with pm.Slice, pm.Metropolis or pm.sample_smc.",
            )
        if (ratios := self._variance_ratios()) is not None and (
            flagged := (abs(np.log(ratios)) > np.log(_VARIANCE_RATIO)).any(axis=1)
        ).any():
            yield (
                "unequal groups",
                "the groups share one covariance, but their own variances run from "
                f"{ratios.min():.2g} to {ratios.max():.2g} times it, so intervals are too wide or "
                f"too narrow{self._where(flagged)}. Use `calibrate=True`, which gives each group "
                "its own.",
            )

    def _of_surroundings(self) -> Iterator[tuple[str, str]]:
        node, geometry = self.evaluate.node, self.geometry
        if (
            not geometry
            or node not in geometry.quadratics
            or self.density.model.discrete_value_vars
        ):
            return
        surroundings = Surroundings(self.evaluate, self.density, geometry)
        plateau, stuck, errors = surroundings.strays(self.draws)
        if stuck > _MISFIT_SHARE and geometry.complete:
            yield (
                "misfit",
                f"{stuck:.0%} of the draws lie up to {errors:,.0f} standard errors from the "
                f"likelihood's maximum, where the density is far lower. {self._if_stuck}",
            )
        seen = plateau.share > _MISFIT_SHARE
        if seen or (plateau := surroundings.plateau()).share > _FLAT_SHARE:
            mass = (
                f"{plateau.share:.0%} of the draws lie, up to {errors:,.0f} standard errors from "
                "its maximum"
                if seen
                else f"about {plateau.share:.0%} of the posterior lies, whether sampled or not"
            )
            along = " and ".join(map(self.density.name_of, plateau.positions[:3]))
            if node.record.calibration:
                advice = (
                    "The moments say little about that parameter, as with weak instruments or few "
                    "rows. Give it an informative prior, and report that it matters."
                )
            else:
                switch = "" if node.record.name == "RETEL" else "pr.RETEL with "
                sampler = "" if self.started else " and pr.sample()"
                advice = f"Use {switch}`calibrate=True`{sampler}, or tighten the prior."
            yield (
                "flat tails",
                f"the likelihood levels off along {along}. Only "
                f"the prior acts on that plateau, where {mass}. {advice}",
            )

    def _variance_ratios(self) -> np.ndarray | None:
        """Compare the groups' variances with the pooled one, if the node uses that."""
        node = self.evaluate.node
        auxiliary = node.record.arguments.options.get("auxiliary") or Normal()
        pooled = (
            node.record.name == "RETEL" and isinstance(auxiliary, Normal) and auxiliary.cov is None
        )
        if (
            not pooled
            or node.record.calibration
            or node.labels is None
            or self.results["status"].ndim > 2
        ):
            return None
        sample = Sample(*node.arguments[:4])
        if not sample.is_known:
            return None
        best = self.draws[
            int(np.nan_to_num(self.results["statistic"], nan=np.inf).sum(axis=1).argmin())
        ]
        sample = sample.frozen()
        return variance_ratios(
            sample.with_rows(sample.arrange(self.evaluate.moments(*best)[0][None]))
        )

    @cached_property
    def _root(self) -> Root | None:
        quadratic = self.geometry.quadratics.get(self.evaluate.node) if self.geometry else None
        root = quadratic.root if quadratic else None
        # The chi-square needs more rows than equations, by a good margin.
        return root if root and root.df and root.count >= 4 * root.equations else None

    @cached_property
    def _solved(self) -> np.ndarray:
        return self.results["status"] == Status.CONVERGED

    @property
    def _if_stuck(self) -> str:
        conflict = "the prior contradicts the data, or the moments contradict each other."
        return (
            f"Either {conflict}"
            if self.started
            else f"A chain may be stuck, so sample with pr.sample(). Otherwise {conflict}"
        )

    def _mean(self, key: str) -> np.ndarray:
        return np.where(self._solved, self.results[key], 0).sum(axis=0) / np.maximum(
            self._solved.sum(axis=0), 1
        )

    def _where(self, flagged: np.ndarray) -> str:
        labels = self.evaluate.node.labels
        if flagged.ndim == 1 and labels is not None:
            names = [str(x) for x in labels[flagged]]
            rest = f" and {len(names) - 8} more" * (len(names) > 8)
            return f" in group{'s' * (len(names) > 1)} {', '.join(names[:8])}{rest}"
        return f" in {name_rows(flagged, 'group')}" if flagged.ndim else ""
