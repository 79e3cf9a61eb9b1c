"""Read linear hypotheses and combinations of parameters, in any of the ways they may be written."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import ArrayLike


class Hypothesis(NamedTuple):
    """``matrix @ params = targets``."""

    matrix: np.ndarray
    targets: np.ndarray


class Combination(NamedTuple):
    """``weights @ params + constant``."""

    weights: np.ndarray
    constant: float = 0.0


def read_combination(index: int | str | ArrayLike, names: Sequence[str]) -> Combination:
    """Read a position, a name, an expression or a vector of weights."""
    k = len(names)
    if isinstance(index, str):
        if index in names:
            return Combination(np.eye(k)[names.index(index)])
        matrix, targets = _parse(index, names)
        if len(matrix) == 1:
            return Combination(matrix[0], -targets[0])
    elif isinstance(index, int | np.integer):
        if not -k <= index < k:
            raise IndexError(f"There is no parameter {index}; there are {k}.")
        return Combination(np.eye(k)[index])
    elif np.shape(index) == (k,) and np.any(index):
        return Combination(np.asarray(index, dtype=float))
    raise ValueError(f"Give one parameter or expression, or {k} weights that are not all zero.")


def read_hypothesis(
    values: Mapping[int | str, float] | str | ArrayLike,
    combinations: ArrayLike | None,
    names: Sequence[str],
) -> Hypothesis:
    """Read equations, values by name or position, or values for the rows of a matrix."""
    if isinstance(values, str):
        return _parse(values, names)
    if isinstance(values, pd.Series) and set(values.index) <= set(names):
        values = values.to_dict()
    if isinstance(values, Mapping):
        parts = [read_combination(key, names) for key in values]
        targets = np.array(list(values.values()), float) - [x.constant for x in parts]
        return Hypothesis(np.array([x.weights for x in parts]), targets)

    k = len(names)
    matrix = np.eye(k) if combinations is None else np.atleast_2d(np.asarray(combinations, float))
    if matrix.shape != (np.size(values), k):
        raise ValueError(
            f"There are {k} parameters. Give a value for each, name some as in {{0: 1.5}}, or "
            f"give `combinations` a row of {k} weights for each value."
        )
    return Hypothesis(matrix, np.ravel(values).astype(float))


def _parse(text: str, names: Sequence[str]) -> Hypothesis:
    try:
        parsed = LinearConstraints.from_spec(text, variable_names=list(names))
    except (FormulaicError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"Cannot read {text!r} as linear in the parameters, which are {', '.join(names)}. "
            "Put backticks around a name that has brackets or spaces."
        ) from error
    matrix = np.array(parsed.constraint_matrix, float)
    return Hypothesis(matrix, np.array(parsed.constraint_values, float))
