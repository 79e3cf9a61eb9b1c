"""Recompute `cases.json` in 80 digits, with none of the package's code.

Run ``python tests/solver/recompute.py``. It lists the cases whose stored values disagree.
"""

import json
import sys
from pathlib import Path

import mpmath as mp
import numpy as np

DIGITS = 80
exact, exp, log = (np.vectorize(f, otypes=[object]) for f in (mp.mpf, mp.exp, mp.log))


def solve(matrix, vector):
    scales = np.array([mp.sqrt(x) for x in np.diag(matrix)])
    found = mp.lu_solve((matrix / np.outer(scales, scales)).tolist(), (vector / scales).tolist())
    return np.array(found.tolist())[:, 0] / scales


def minimize(evaluate, p, separates):
    """Return the log ratio at the minimum, or -inf if λ runs off."""
    lam, stretch = exact(np.zeros(p)), mp.mpf(1)
    for _ in range(1500):
        if lam.any() and separates(lam):  # then zero is not inside the hull
            break
        value, gradient, hessian, log_ratio = evaluate(lam)
        try:
            step = -solve(hessian, gradient)
        except ZeroDivisionError:  # one point has all the probability
            break
        if -gradient @ step < 1e-70 and abs(evaluate(lam + step)[3] - log_ratio) < 1e-30 * (
            1 + abs(log_ratio)
        ):
            return evaluate(lam + step)[3]
        stretch = min(1, 4 * stretch)
        while not evaluate(lam + stretch * step)[0] <= value + stretch * (
            gradient @ step
        ) / 10 + 1e-75 * (1 + abs(value)):
            stretch /= 2
        lam = lam + stretch * step
    return -mp.inf


def empirical(g, w):
    def evaluate(lam):
        denominators = 1 + g @ lam
        if min(denominators) <= 0:
            return (mp.inf,)
        value = -w @ log(denominators)
        return value, -(w / denominators) @ g, (g.T * (w / denominators**2)) @ g, value

    return minimize(evaluate, g.shape[1], lambda lam: min(g @ lam) >= 0)


def tilted(g, w, cumulant=None, tau=0, full=False):
    def evaluate(lam):
        value, mean, cov = cumulant(lam) if cumulant else (0, 0 * lam, 0)
        exponents, points, mass = np.append(g @ lam, value), np.vstack([g, mean]), np.append(w, tau)
        terms = mass * exp(exponents)
        log_c, shares = mp.log(terms.sum() / mass.sum()), terms / terms.sum()
        centered = points - shares @ points
        hessian = (centered.T * shares) @ centered + cov * shares[-1]
        return log_c, shares @ points, hessian, np.append(w, int(full)) @ (exponents - log_c)

    return minimize(evaluate, g.shape[1], lambda lam: not cumulant and max(g @ lam) <= 0)


def cumulant_of(auxiliary, mean, cov):
    if auxiliary["kind"] == "Bernoulli":
        p, shift = mp.mpf(auxiliary["p"]), mp.mpf(auxiliary["shift"])

        def coin(lam):
            heads = p * mp.exp(lam[0])
            q = heads / (1 - p + heads)
            return mp.log(1 - p + heads) - shift * lam[0], np.array([q - shift]), q * (1 - q)

        return coin
    mu = exact(auxiliary.get("mu", mean)).reshape(-1)
    cov = exact(auxiliary.get("cov", cov)).reshape(len(mu), -1) * auxiliary.get("scale", 1)
    return lambda lam: (lam @ (mu + cov @ lam / 2), mu + cov @ lam, cov)


def independent_columns(g):
    """Drop the columns that the earlier ones determine, up to the rounding of floats."""
    kept, basis = [], []
    for j, column in enumerate(g.T):
        rest = column - sum((x * (x @ column) / (x @ x) for x in basis), 0 * column)
        if rest @ rest > 1e-28 * (column @ column):
            kept.append(j)
            basis.append(rest)
    return g[:, kept]


def log_ratio(method, g, options):
    w = exact(options.get("weights", np.ones(len(g))))
    g, w = g[w > 0], w[w > 0]
    if not {"mu", "cov"} & set(options.get("auxiliary", ())):
        g = independent_columns(g)
    if not g.size:
        return mp.mpf(0)
    n, mean = w.sum(), w @ g / w.sum()
    cov = ((g - mean).T * w) @ (g - mean) / max(n - 1, 1)
    if method == "RETEL":
        cumulant = cumulant_of(options["auxiliary"], mean, cov)
        return tilted(g, w, cumulant, mp.mpf(options["tau"]), not options.get("reduced"))
    if method == "WETEL":
        pseudo = exact(options["pseudo"])
        value = tilted(
            np.vstack([g, pseudo]), np.append(w, [mp.mpf(1) / len(pseudo)] * len(pseudo))
        )
        return value if options["rescale"] else value * (n + len(pseudo)) / (n + 1)
    added = [-mean * mp.log(n) / 2] if method in ("AEL", "AETEL") else []
    if method == "BAEL":
        reach = mean * mp.mpf(1.9) / mp.sqrt(mean @ solve(cov, mean))
        added = [-reach, 2 * mean + reach]
    return (tilted if "ETEL" in method else empirical)(
        np.vstack([g, *added]), np.append(w, [1] * len(added))
    )


def recomputed(case):
    """Return the case's values, by the names under which it stores them."""
    g, options = exact(case["moments"]).reshape(len(case["moments"]), -1), case["options"]
    groups, h = np.array(options.get("groups", [0] * len(g))), mp.mpf(10) ** -25

    def values(g, **changed):
        return np.array(
            [
                log_ratio(case["method"], g[groups == k], options | changed)
                for k in np.unique(groups)
            ]
        )

    found = {"log_ratio": values(g)}
    if "derivative" in case:
        step = exact(case["direction"]).reshape(g.shape) * h
        found["derivative"] = (values(g + step) - values(g - step)).sum() / (2 * h)
    if "derivative_tau" in case:
        up, down = (values(g, tau=options["tau"] + x).sum() for x in (h, -h))
        found["derivative_tau"] = (up - down) / (2 * h)
    return found


def agrees(case):
    with mp.workdps(DIGITS):
        found = recomputed(case)
    return all(
        np.allclose(np.array(x, float), np.array(case[key], float), 1e-12, 1e-14)
        for key, x in found.items()
    )


if __name__ == "__main__":
    cases = json.loads((Path(__file__).parent / "cases.json").read_text())
    wrong = [case["id"] for case in cases if not agrees(case)]
    print(*wrong, f"{len(cases) - len(wrong)} of {len(cases)} cases agree.", sep="\n")
    sys.exit(bool(wrong))
