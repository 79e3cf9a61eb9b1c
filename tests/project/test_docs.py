"""The code in the README and the manual runs and does what they say, and the manual is complete."""

import inspect
import re
from functools import partial
from pathlib import Path

import pymc as pm
import pytest
from matplotlib import pyplot

import pymc_retel as pr
from pymc_retel.posterior.sampling import sample_model

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text("utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
# Code, then what it prints, then hidden assertions about its results.
EXAMPLE = re.compile(
    r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?(?:\n<!--\s(.*?)-->)?", re.DOTALL
)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e-?\d+)?")
SAMPLES = re.compile(r"\.fit\((random_seed=\d+)?\)(?!\.)|summary\(|sample(_smc)?\(|idata")


def words(text):
    return re.findall(r"[^\W\d]+", text)


def numbers(text):
    return [float(x) for x in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * bool(SAMPLES.search(text)))
        for page, text in PAGES.items()
        if "```python" in text
    ],
)
def test_the_examples(page, monkeypatch, capsys):
    quiet = {"cores": 1, "progressbar": False}
    seeded = {"chains": 2, "random_seed": 0, **quiet}
    monkeypatch.setattr(pm, "sample", partial(pm.sample, **seeded))

    def sample_seeded(model, draws, arguments, *rest):
        return sample_model(model, draws, seeded | arguments, *rest)

    for module in "posterior.sampling", "formula.fitting":
        monkeypatch.setattr(f"pymc_retel.{module}.sample_model", sample_seeded)
    monkeypatch.setattr(pm, "sample_smc", partial(pm.sample_smc, **quiet))
    names = {"__name__": "page"}
    for code, shown, claims in EXAMPLE.findall(PAGES[page]):
        exec(code, names)
        printed = capsys.readouterr().out
        exec(claims, names)
        assert words(printed) == words(shown)
        if SAMPLES.search(code):  # the numbers vary with the sampler
            assert claims or not shown
        else:
            assert numbers(printed) == pytest.approx(numbers(shown), rel=1e-4)
    pyplot.close("all")


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), f"{page.name} links to {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[target], re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]


@pytest.mark.parametrize("module", [pr, pr.auxiliary, pr.design, pr.moments, pr.datasets])
def test_public_names_are_listed_and_have_examples(module):
    for name in module.__all__:
        assert re.search(rf"`(pr\.)?{name}\b", PAGES[ROOT / "docs" / "api.md"]), name
        public = getattr(module, name)
        assert inspect.ismodule(public) or ">>>" in public.__doc__, name
        assert (
            inspect.ismodule(public)
            or f"   {name}\n" in (ROOT / "docs" / "docstrings.rst").read_text()
        )
