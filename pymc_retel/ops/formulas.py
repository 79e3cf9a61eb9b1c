"""The likelihoods as symbolic functions of λ, for PyTensor to differentiate."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..solver.problem import Form, Problem
from .arrays import Array, Grouping, namespace
from .base import given_in_graph

# λ -> K(λ), its gradient and its Hessian, for every member of the batch and group.
Cumulant = Callable[[TensorVariable], Sequence[TensorVariable]]


class Expansion(NamedTuple):
    """The log ratio at λ, and the derivatives by λ of what λ minimises."""

    log_ratio: TensorVariable
    gradient: TensorVariable
    hessian: TensorVariable


def expand(
    problem: Problem,
    form: Form,
    lam: TensorVariable,
    shift: TensorVariable,
    cumulant: Cumulant | None = None,
) -> Expansion:
    """Write out a problem at λ. `shift` is about log c, and only prevents overflow."""
    grouping = Grouping(problem.codes, problem.groups)
    rows, given = problem.rows, given_in_graph(problem)
    weights = problem.weights if given.weights else pt.ones_like(rows[:1, :, 0])
    atoms, masses, bend = problem.atoms, problem.masses, None
    if given.normal:
        value, mean, bend = (cumulant or _normal(problem, grouping, weights))(lam)
        atoms, masses, on_atoms = mean[:, :, None], problem.tau[..., None], value[..., None]
    elif given.atoms:
        on_atoms = (atoms * lam[:, :, None]).sum(axis=-1)
    else:
        atoms, masses = 0.0 * lam[:, :, None], pt.zeros((1, 1, 1), dtype="float64")
        on_atoms = 0.0 * shift[..., None]
    on_rows = (rows * grouping.spread(lam)).sum(axis=-1)

    def total(of_rows: TensorVariable, of_atoms: TensorVariable) -> TensorVariable:
        return grouping.sum(of_rows) + of_atoms.sum(axis=2)

    def mean_of(a: TensorVariable, b: TensorVariable) -> TensorVariable:
        return total(a[..., None] * rows, b[..., None] * atoms)

    def square_of(a: TensorVariable, b: TensorVariable) -> TensorVariable:
        outer = b[..., None, None] * atoms[..., :, None] * atoms[..., None, :]
        return grouping.sum_products(a[..., None] * rows, rows) + outer.sum(axis=2)

    if form == Form.EMPIRICAL:
        on_rows, on_atoms = _where_held(weights, on_rows), _where_held(masses, on_atoms)
        a, b = weights / (1 + on_rows), masses / (1 + on_atoms)
        return Expansion(
            -total(weights * pt.log1p(on_rows), masses * pt.log1p(on_atoms)),
            -mean_of(a, b),
            square_of(a / (1 + on_rows), b / (1 + on_atoms)),
        )

    on_rows, on_atoms = on_rows - grouping.spread(shift), on_atoms - shift[..., None]
    a = weights * pt.exp(_where_held(weights, on_rows))
    b = masses * pt.exp(_where_held(masses, on_atoms))
    c, count, added = _nonzero(total(a, b)), grouping.sum(weights), masses.sum(axis=2)
    log_c = pt.log(c / _nonzero(count + added))
    log_ratio = grouping.sum(weights * on_rows) - count * log_c
    if form == Form.TILTED:
        log_ratio += (masses * on_atoms).sum(axis=2) - added * log_c
    elif form == Form.FULL:
        log_ratio += (
            on_atoms[..., 0] if bend is not None else pt.log(b.sum(axis=2) / added)
        ) - log_c
    a, b = a / grouping.spread(c), b / c[..., None]
    gradient = mean_of(a, b)
    hessian = square_of(a, b) - gradient[..., :, None] * gradient[..., None, :]
    return Expansion(
        log_ratio, gradient, hessian if bend is None else hessian + b[..., None] * bend
    )


def charge(spread: Array, at_pilot: Array, p: int) -> Array:
    """Return -(p / 2) log(spread / at_pilot): what a calibrated RETEL charges for wide moments."""
    return -p / 2 * namespace(spread).log(spread / at_pilot)


def _normal(problem: Problem, grouping: Grouping, weights: TensorVariable) -> Cumulant:
    count = grouping.sum(weights)
    mean = grouping.sum(weights[..., None] * problem.rows) / _nonzero(count)[..., None]
    mu, cov = problem.mu if given_in_graph(problem).mu else mean, problem.cov
    if not given_in_graph(problem).cov:
        centered = problem.rows - grouping.spread(mean)
        df = (count - (count > 0)).sum(axis=1)[:, None, None]
        cov = ((weights[..., None] * centered).mT @ centered / df)[:, None]
    sigma = problem.scale[..., None, None] * (cov + cov.mT) / 2

    def cumulant(lam: TensorVariable) -> list[TensorVariable]:
        pull = (sigma * lam[..., None, :]).sum(axis=-1)
        return [(lam * (mu + pull / 2)).sum(axis=-1), mu + pull, sigma]

    return cumulant


def _where_held(mass: TensorVariable, exponent: TensorVariable) -> TensorVariable:
    """Keep a dropped row from overflowing, or from leaving EL's domain."""
    return pt.switch(mass > 0, exponent, 0.0)


def _nonzero(x: TensorVariable) -> TensorVariable:
    """Keep an empty group from dividing by zero."""
    return pt.switch(x > 0, x, 1.0)
