"""Print the coverage table: ``python -m benchmarks.coverage [cell ...]``."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy import stats

from .cells import CELLS
from .posterior import quantiles
from .rivals import rivals

LEVELS = np.array([0.8, 0.95, 0.99])
TAILS = np.r_[(1 - LEVELS) / 2, (1 + LEVELS) / 2]


def intervals(name: str, seed: int, replicate: int) -> dict[str, np.ndarray]:
    """Return each method's lower and upper ends, at each level, for one data set."""
    cell, rng = CELLS[name], np.random.default_rng([seed, list(CELLS).index(name), replicate])
    data = cell.draw(rng)
    with warnings.catch_warnings(action="ignore"):
        ends = {"ours": quantiles(cell.model(data), cell.term, TAILS, rng)[0]}
        for method, (center, error, df) in rivals(cell, data).items():
            ends[method] = center + error * stats.t.ppf(TAILS, df)
    return {method: x.reshape(2, -1) for method, x in ends.items()}


def row(name: str, replicates: int, seed: int, jobs: int) -> tuple[str, dict[str, np.ndarray]]:
    """Summarise one cell as a line of the table, and return each method's coverage too."""
    found = Parallel(jobs)(delayed(intervals)(name, seed, k) for k in range(replicates))
    ends, truth = (
        {method: np.array([x[method] for x in found]) for method in found[0]},
        CELLS[name].truth,
    )
    covered = {
        m: 100 * ((x[:, 0] <= truth) & (truth <= x[:, 1])).mean(axis=0) for m, x in ends.items()
    }
    lengths = {
        m: np.median(np.diff(x[..., 1]) / np.diff(ends["usual"][..., 1])) for m, x in ends.items()
    }
    cells = [
        f"{covered[m][1]:.1f} ({lengths[m]:.2f})" if m in ends else ""
        for m in ("ours", "HC1", "HC3")
    ]
    cells.insert(1, f"{covered['usual'][1]:.1f}")
    # The usual interval, stretched by the one factor at which it covers as often as ours.
    low, high = ends["usual"][..., 1].T
    factor = np.quantile(abs(low + high - 2 * truth) / (high - low), covered["ours"][1] / 100)
    cells.append(f"{lengths['ours'] / factor:.2f}")
    others = [f"{covered['ours'][k]:.1f} / {covered['usual'][k]:.1f}" for k in (0, 2)]
    return f"| {' | '.join([CELLS[name].title, *cells, *others])} |", covered


def plot(found: dict[str, dict[str, np.ndarray]]) -> Figure:
    """Draw each cell's coverage at the 95% level."""
    figure = Figure(figsize=(8, 9.5), layout="constrained")
    ax = figure.subplots()
    styles = {"ours": ("o", "pymc_retel"), "usual": ("|", "usual interval"), "HC1": ("x", "HC1")}
    for method, (marker, label) in styles.items():
        titles = [title for title in found if method in found[title]]
        ax.plot(
            [found[x][method][1] for x in titles], titles, marker, label=label, markeredgewidth=2
        )
    ax.axvline(95, color="0.3", linewidth=0.8, zorder=0)
    ax.grid(axis="y", color="0.92")
    ax.invert_yaxis()
    ax.set_xlabel("Coverage of 95% intervals, in %")
    ax.legend(loc="lower left")
    return figure


def main() -> None:
    """Run the chosen cells, printing each as it ends."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", help=f"any of {', '.join(CELLS)}; the default is all")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2, help="the rule was chosen on seeds 0 and 1")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--plot", metavar="FILE", help="also draw the 95%% coverage")
    options = parser.parse_args()
    print(
        "| Data | Ours | Usual | HC1 | HC3 | Length at equal coverage | 80%: ours / usual "
        "| 99%: ours / usual |"
    )
    print("|---" * 8 + "|")
    found = {}
    for name in options.cells or CELLS:
        line, found[CELLS[name].title] = row(name, options.replicates, options.seed, options.jobs)
        print(line, flush=True)
    if options.plot:
        plot(found).savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
