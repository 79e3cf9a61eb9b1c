"""Run the manual's examples. ``python tests/manual.py [page ...]`` measures their numbers anew.

An example that samples is run with several seeds. The page then shows the first run's output, and
keeps each number's standard deviation in a comment.
"""

import io
import re
import sys
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pymc as pm
from matplotlib import pyplot

from pymc_retel.posterior.sampling import sample_model

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
# Code, what it prints, those numbers' errors, and hidden assertions about its results.
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?P<output>\n```text\n(?P<shown>.*?)```\n"
    r"(?:\n<!-- Monte Carlo errors: (?P<errors>.*?) -->\n)?)?"
    r"(?:\n<!--\s(?P<claims>.*?)-->)?",
    re.DOTALL,
)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e-?\d+)?")
SAMPLES = re.compile(
    r"\.fit\((random_seed=\d+)?\)(?!\.)|summary\(|sample\(|idata|compare\(|bayes_factor\("
)
_SEEDS = 6


def words(text):
    return re.findall(r"[^\W\d]+", text)


def numbers(text):
    return [float(x) for x in NUMBER.findall(text)]


def last_digits(text):
    """Return the unit of each number's last digit. A whole number has no rounding to allow for."""
    decimals = [x.partition(".") for x in NUMBER.findall(text)]
    return np.array([10.0 ** -len(after) if point else 1e-9 for _, point, after in decimals])


def run(text, seed):
    """Yield each example, what it prints and the page's variables. `seed` is added to theirs."""
    quiet = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": seed}

    def sample_quietly(model, draws, arguments, *rest):
        return sample_model(model, draws, quiet | arguments, *rest)

    names = {"__name__": "page"}
    with ExitStack() as stack:
        stack.callback(pyplot.close, "all")
        stack.enter_context(patch.object(pm, "sample", partial(pm.sample, **quiet)))
        for module in "posterior.sampling", "formula.fitting":
            stack.enter_context(patch(f"pymc_retel.{module}.sample_model", sample_quietly))
        for example in EXAMPLE.finditer(text):
            code = re.sub(r"(?<=random_seed=)\d+", lambda x: str(int(x[0]) + seed), example["code"])
            with redirect_stdout(io.StringIO()) as printed:
                exec(code, names)
            yield example, printed.getvalue(), names


def measured(text):
    """Return the page with today's outputs and errors."""
    varying = [x for x in EXAMPLE.finditer(text) if x["shown"] and SAMPLES.search(x["code"])]
    seeds = range(_SEEDS if varying else 0)
    runs = [{x.start(): printed for x, printed, _ in run(text, seed)} for seed in seeds]
    for example in reversed(varying):
        outputs = [each[example.start()] for each in runs]
        errors = np.std([numbers(x) for x in outputs], axis=0, ddof=1).round(9)
        comment = " ".join(
            np.format_float_positional(x, 2, fractional=False, trim="-") for x in errors
        )
        output = f"\n```text\n{outputs[0]}```\n\n<!-- Monte Carlo errors: {comment} -->\n"
        text = text[: example.start("output")] + output + text[example.end("output") :]
    return text


if __name__ == "__main__":
    for path, text in PAGES.items():
        if path.stem in sys.argv[1:] or len(sys.argv) == 1:
            path.write_text(measured(text), "utf-8")
