"""Turn the solver's results for one node into findings, each with a remedy that is still open."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pytensor.graph import Variable

from ...calibration.roots import Root
from ...calibration.shrinkage import variance_ratios
from ...calibration.tau import LEAST_TAU
from ...data.checks import listing, name_rows
from ...data.graphs import parameters_of
from ...likelihoods.auxiliary import Normal
from ...likelihoods.retel import is_unbounded_in_tau
from ...solver.status import Status
from ..density import Density
from ..geometry.approximation import Geometry
from ..nodes import Node
from .evaluation import Draw, Evaluator
from .probes import FarDraws, Surroundings, misfit_limit, spaced, stepped_columns
from .report import Finding
from .second_mode import find_second_mode
from ...ops.arrays import ratio_or_zero

# Limits on posterior means. Sound fits stay under them even with one to three rows.
_AUXILIARY_PROBABILITY = 0.7
_ROW_GAIN = 1 / 3

_FLAT_SHARE = 0.025  # enough to move an end of a 95% interval
_MISFIT_SHARE = 0.04  # one stuck chain among twenty is still noticed
_REJECTION_LEVEL = 0.01
_ROWS_PER_EQUATION = 4  # with fewer, J is far from a chi-square
_VARIANCE_RATIO = 4.0  # an interval is then twice or half as long as it should be
_NAMED_PARAMETERS = 3
_DRAWS_OF_TAU = 200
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
        """Summarise the node for the report's table."""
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
        """List what is wrong."""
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
        }
        return [Finding(name, kind, f"'{name}': {x}") for kind, x in messages.items() if x]

    def _tau_runs_off(self) -> str | None:
        if not is_unbounded_in_tau(self._node.arguments.options):
            return None
        taus = self._taus
        share = np.mean(taus < LEAST_TAU, axis=0).max()
        if share <= _RUNAWAY_SHARE or not parameters_of(self._node.arguments.options["tau"]):
            return None
        return (
            f"tau has run off toward zero: it is below {LEAST_TAU:g} in {share:.0%} of the draws. "
            "The likelihood grows without bound there, so these draws say nothing about the other "
            "parameters. Add `calibrate=True`, which normalises the likelihood in tau."
        )

    @cached_property
    def _taus(self) -> np.ndarray:
        """A symbolic τ at some of the draws."""
        tau_at = self.evaluate.function_of_draws([self._node.arguments.options["tau"]])
        return np.array([tau_at(*draw)[0] for draw in spaced(self.draws, _DRAWS_OF_TAU)])

    def _second_mode(self) -> str | None:
        quadratic = self.geometry.quadratics.get(self._node) if self.geometry else None
        if quadratic is None or self.geometry is None or self._node.record.has_one_root:
            return None
        second = find_second_mode(self.density, self.geometry, quadratic)
        if second is None:
            return None
        errors = np.linalg.norm(self.geometry.factor, axis=1)
        gaps = ratio_or_zero(abs(second - self.geometry.mode), errors)
        first, other = (
            self.density.describe(x, gaps.argmax()) for x in (self.geometry.mode, second)
        )
        return (
            f"the posterior has a second mode: the moments also hold near {other}, besides "
            f"{first}. Chains seldom cross between modes, so the draws may miss one, or weigh them "
            "wrongly. Rule one out by a prior or another moment, or use pm.sample_smc."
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
        if self._testable_root:  # that much is the moments' own fault
            limit += self._testable_root.statistic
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
            advice = (
                f" If not, give `tau` a lower prior: its median is {np.median(self._taus):.3g}."
            )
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
        root = self._testable_root
        if root is None or root.pvalue >= _REJECTION_LEVEL:
            return None
        return (
            f"the data reject the over-identifying moments: J is {root.statistic:.1f} on "
            f"{root.df} degrees of freedom (p = {root.pvalue:.2g}). No parameter value satisfies "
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
        if not self._pools_one_covariance:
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
    def _pools_one_covariance(self) -> bool:
        record = self._node.record
        auxiliary = record.arguments.options.get("auxiliary") or Normal()
        from_rows = isinstance(auxiliary, Normal) and auxiliary.cov is None
        grouped = self._node.labels is not None and self.results["status"].ndim == 2
        return record.name == "RETEL" and from_rows and grouped and not record.calibration

    @cached_property
    def _surroundings(self) -> Surroundings | None:
        geometry = self.geometry
        if geometry is None or self.density.model.discrete_value_vars:
            return None
        quadratic = geometry.quadratics.get(self._node)
        if quadratic is None or not geometry.free[quadratic.positions].any():
            return None
        return Surroundings(self.evaluate, self.density, geometry)

    @cached_property
    def _far_draws(self) -> FarDraws | None:
        return self._surroundings.far_draws(self.draws) if self._surroundings else None

    @cached_property
    def _testable_root(self) -> Root | None:
        """The solution of over-identified conditions, if there are rows enough to test them."""
        quadratic = self.geometry.quadratics.get(self._node) if self.geometry else None
        if quadratic is None or quadratic.root is None:
            return None
        root = quadratic.root
        return root if root.df and root.count >= _ROWS_PER_EQUATION * root.equations else None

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
