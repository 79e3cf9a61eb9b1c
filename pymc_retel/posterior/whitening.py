"""Sample z in x = center + L z, so that NUTS sees a round posterior near the origin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace

from ..data.graphs import data_of, plain
from ..data.labels import storable
from ..ops.arrays import Array, namespace
from ..ops.lowering import lowered
from .density import Density, like
from .funnel import Funnel, find_funnel
from .geometry import Geometry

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

    @classmethod
    def around(cls, center: np.ndarray, geometry: Geometry | None) -> "Whitening":
        """Use correlations only where the data determine them, and no scale that fits poorly."""
        scales = np.ones(len(center))
        diagonal = cls(center, scales, np.empty(0, int), np.empty((0, 0)))
        if geometry is None or not geometry.converged:
            return diagonal
        precision_root = np.linalg.inv(geometry.factor[geometry.free])
        scales[geometry.free] = 1 / np.linalg.norm(precision_root, axis=0)
        block = np.flatnonzero(geometry.determined)
        if not 0 < len(block) <= _LARGEST_BLOCK:
            return diagonal

        of_block = precision_root[:, geometry.determined[geometry.free]]
        dense = np.linalg.inv(np.linalg.qr(of_block, mode="r"))
        funnel = None
        if geometry.complete and len(geometry.quadratics) == 1:
            (quadratic,) = geometry.quadratics.values()
            dense, funnel = find_funnel(quadratic, center, dense)
        return cls(center, scales, block, dense, funnel)

    def __call__(self, z: Array) -> Array:
        """Return x."""
        if self.funnel:
            z = self.funnel(z)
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

    def dispersed(self, density: Density, rng: np.random.Generator) -> "Whitening":
        """Rescale L for the samplers' own jitter, which starts each chain in [-1, 1].

        Chains start up to two standard deviations out, or less if that leaves the bulk.
        """
        size = len(self.center)
        floor = density(self.center) - 2 - size  # any lower, and a plateau can trap a chain
        for factor in WIDEST_START * 0.5 ** np.arange(_HALVINGS):
            funnel = self.funnel and self.funnel.rescaled(factor)
            trial = replace(
                self, scales=factor * self.scales, dense=factor * self.dense, funnel=funnel
            )
            if all(density(trial(z)) > floor for z in rng.uniform(-1, 1, (_TRIAL_STARTS, size))):
                break
        return trial


def whitened_graph(
    density: Density, whitening: Whitening, names: Sequence[str], z: Variable
) -> list[Variable]:
    """Return the log density of z, and then the named variables."""
    model = density.model
    outputs = [density.logp, *model.replace_rvs_by_values([plain(model[name]) for name in names])]
    x = whitening(z)
    one_vector = density.packing.shapes == [whitening.center.shape]  # it compiles faster whole
    parts = [x] if one_vector else density.packing.split(x)
    values = {v: like(v, part) for v, part in zip(density.variables, parts, strict=True)}
    # Today's data become constants, which lets the compiler drop the checks on them.
    values |= {v: like(v, pt.constant(v.get_value())) for v in data_of(outputs)}
    logp, *variables = lowered(graph_replace(outputs, values, strict=False), [z])
    if whitening.funnel:
        logp = logp + whitening.funnel.log_jacobian(z)
    return [logp, *variables]


def whitened_model(density: Density, whitening: Whitening, names: Sequence[str]) -> pm.Model:
    """Build the same posterior over z, with the user's variables as Deterministics."""
    model = density.model
    with pm.Model(model=None, check_bounds=model.check_bounds) as inner:
        for dim, labels in model.coords.items():
            if labels is None:
                inner.add_coord(dim, length=int(model.dim_lengths[dim].eval(mode="FAST_COMPILE")))
            else:
                inner.add_coord(dim, storable(labels))

        z = pm.Flat(WHITENED, shape=len(whitening.center))
        logp, *variables = whitened_graph(density, whitening, names, z)
        pm.Potential(f"{WHITENED}_density", logp)
        for name, value in zip(names, variables, strict=True):
            pm.Deterministic(name, value, dims=model.named_vars_to_dims.get(name))
    return inner
