"""The code in the README and the manual runs, and the manual is complete."""

import inspect
import re
from functools import partial
from pathlib import Path

import pymc as pm
import pytest
from matplotlib import pyplot

import pymc_retel as pr

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in PAGES[p]], ids=lambda p: p.name
)
def test_the_code_runs(page, monkeypatch):
    sample = partial(pm.sample, chains=2, cores=1, random_seed=0, progressbar=False)
    monkeypatch.setattr(pm, "sample", sample)
    names = {"__name__": "page"}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(block, names)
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


@pytest.mark.parametrize("module", [pr, pr.auxiliary, pr.moments, pr.datasets])
def test_public_names_are_listed_and_have_examples(module):
    for name in module.__all__:
        assert re.search(rf"`(pr\.)?{name}\b", PAGES[ROOT / "docs" / "api.md"]), name
        public = getattr(module, name)
        assert inspect.ismodule(public) or ">>>" in public.__doc__, name
