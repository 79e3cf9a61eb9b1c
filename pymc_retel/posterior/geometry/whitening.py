"""Sample z in x = center + L z, so that NUTS sees a round posterior near the origin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from ...data.graphs import replaced
from ...ops.arrays import Array, namespace
from ..density import Density
from .approximation import Geometry
from .conditional import ConditionalMap, find_conditional
from .funnel import Funnel, find_funnel

WHITENED = "whitened"  # the name of z

_LARGEST_BLOCK = 300  # a larger dense product would cost more than the likelihood
_NORMALITY_PROBES = 8
_PROBE_SD, _NEAREST_PROBE = 2, 4  # the probes lie in the tails, where a departure shows
_TRIAL_STARTS = 12
WIDEST_START = 2.0  # standard deviations, which is enough for R-hat to notice a stuck chain
_HALVINGS = 40


@dataclass(frozen=True)
class Whitening:
    """L is dense for the entries in `block`, and diagonal for the others."""

    center: np.ndarray
    scales: np.ndarray
    block: np.ndarray
    dense: np.ndarray
    funnel: Funnel | None = None  # only if the block is all of x
    conditional: ConditionalMap | None = None  # applied last, in place of a dense block

    @classmethod
    def around(
        cls,
        density: Density,
        center: np.ndarray,
        geometry: Geometry | None,
        straighten: bool = True,
    ) -> "Whitening":
        """Use correlations only where the data determine them, and no scale that fits poorly."""
        scales = np.ones(len(center))
        diagonal = cls(center, scales, np.empty(0, int), np.empty((0, 0)))
        if geometry is None or not geometry.converged:
            return diagonal
        conditional = find_conditional(density, geometry) if straighten else None
        if conditional:
            offsets_at_zero = np.where(geometry.free, 0.0, center)
            return replace(diagonal, center=offsets_at_zero, conditional=conditional)

        precision_root = np.linalg.inv(geometry.factor[geometry.free])
        scales[geometry.free] = 1 / np.linalg.norm(precision_root, axis=0)
        block = np.flatnonzero(geometry.determined)
        if not 0 < len(block) <= _LARGEST_BLOCK:
            return diagonal

        of_block = precision_root[:, geometry.determined[geometry.free]]
        dense = np.linalg.inv(np.linalg.qr(of_block, mode="r"))
        funnel = None
        if straighten and geometry.complete and len(geometry.quadratics) == 1:
            (quadratic,) = geometry.quadratics.values()
            dense, funnel = find_funnel(quadratic, center, dense)
        return cls(center, scales, block, dense, funnel)

    def __call__(self, z: Array) -> Array:
        """Return x."""
        x = self._linear(self.funnel(z) if self.funnel else z)
        return self.conditional(x) if self.conditional else x

    def log_jacobian(self, z: Variable) -> Array:
        """Return the log determinant of that map, up to a constant."""
        if self.conditional:
            inner = self.conditional
            return replaced([inner.log_jacobian], {inner.w: self._linear(z)})[0]
        return self.funnel.log_jacobian(z) if self.funnel else 0.0

    def _linear(self, z: Array) -> Array:
        if len(self.block) == len(self.center):
            return self.center + namespace(z).dot(self.dense, z)
        steps = self.scales * z
        if len(self.block) and namespace(z) is pt:
            steps = steps[self.block].set(pt.dot(self.dense, z[self.block]))
        elif len(self.block):
            steps[self.block] = self.dense @ z[self.block]
        return self.center + steps

    def departure(self, density: Density, rng: np.random.Generator) -> float:
        """Return the largest relative error of a standard normal's fall in log density.

        The probes lie at twice z's usual distance.
        """
        if self.funnel:
            return np.inf
        top = density(self.center)
        errors = []
        for z in rng.normal(0, _PROBE_SD, (_NORMALITY_PROBES, len(self.center))):
            z *= max(1, _NEAREST_PROBE / np.linalg.norm(z))
            fall = top - (density(self(z)) + density(self(-z))) / 2
            errors.append(abs(fall / (z @ z / 2) - 1))
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def start_radius(self, density: Density, rng: np.random.Generator) -> float:
        """Return how far from zero chains may start: two sds, or less if that leaves the bulk."""
        size = len(self.center)
        floor = (
            density(self(np.zeros(size))) - 2 - size
        )  # any lower, and a plateau can trap a chain
        for radius in WIDEST_START * 0.5 ** np.arange(_HALVINGS):
            starts = rng.uniform(-radius, radius, (_TRIAL_STARTS, size))
            if all(density(self(z)) > floor for z in starts):
                break
        return radius

    def rescaled(self, factor: float) -> "Whitening":
        """Return the same map, for a z whose unit is `factor` times as long."""
        funnel = self.funnel and self.funnel.rescaled(factor)
        return replace(self, scales=factor * self.scales, dense=factor * self.dense, funnel=funnel)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """Return z, where nothing is straightened."""
        assert self.funnel is None
        z = (x - self.center) / self.scales
        z[self.block] = np.linalg.solve(self.dense, (x - self.center)[self.block])
        return z


def whitened_graph(
    density: Density, whitening: Whitening, names: Sequence[str], z: Variable
) -> list[Variable]:
    """Return the log density of z, and then the named variables."""
    outputs = [density.logp, *density.by_values([density.model[name] for name in names])]
    logp, *variables = density.in_terms_of(whitening(z), outputs, [z])
    return [logp + whitening.log_jacobian(z), *variables]


def whitened_model(density: Density, whitening: Whitening, names: Sequence[str]) -> pm.Model:
    """Build the same posterior over z, with the user's variables as plain Deterministics."""
    with pm.Model(model=None, check_bounds=density.model.check_bounds) as inner:
        z = pm.Flat(WHITENED, shape=len(whitening.center))
        logp, *variables = whitened_graph(density, whitening, names, z)
        pm.Potential(f"{WHITENED}_density", logp)
        for name, value in zip(names, variables, strict=True):
            pm.Deterministic(name, value)
    return inner
