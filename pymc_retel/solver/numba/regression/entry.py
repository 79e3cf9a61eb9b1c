"""The fast route's outer layer: guards and memory."""

import numpy as np

from ..lowlevel.lanes import WIDTH
from ..lowlevel.memory import floats
from .designs import design_size, solve_design
from .independent import solve_independent
from .iteration import lay_out, state_size
from .layout import PAIR, Constants


def solve_regression(
    residual: np.ndarray, given: Constants, form: int, charged: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the log likelihood, its gradient by the residuals, λ and the rows' probabilities.

    Last comes the log ratio without any charge. λ is NaN if the general solver was needed.
    """
    has_design = len(given.starts) > 0
    n = given.n[0]
    observations = len(given.instruments) if has_design else n
    if len(residual) != observations:
        raise ValueError("The residuals no longer match the instruments; set the data together.")

    p = len(given.cov)
    padded = n + -n % PAIR
    size = (state_size(padded, p) // WIDTH + 1) * WIDTH
    memory = floats(size + (design_size(given, padded) if has_design else 0) + WIDTH)
    memory = memory[-np.intp(memory.ctypes.data) // 8 % WIDTH :]  # lanes then fill cache lines
    at = lay_out(memory, given.weights, padded, p)
    if has_design:
        gradient = floats(observations)
        value, charge = solve_design(residual, given, at, form, charged, memory[size:], gradient)
    else:
        gradient = memory[:n]
        value, charge = solve_independent(residual, given, at, form, charged)

    multiplier = np.empty(p)
    for k in range(p):
        multiplier[k] = at.multiplier[k]
    return value + charge, gradient, multiplier, memory[padded : padded + n], value
