"""The code in the README and the manual runs and does what they say, and the manual is complete."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from operator import attrgetter
from types import FunctionType

import numpy as np
import pytest
from manual import PAGES, ROOT, SAMPLES, last_digits, numbers, run, words

import pymc_retel as pr

DOCUMENTED = FunctionType, classmethod, property, cached_property


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * bool(SAMPLES.search(text)))
        for page, text in PAGES.items()
        if "```python" in text
    ],
)
def test_the_examples(page):
    for example, printed, names in run(PAGES[page], seed=0):
        exec(example["claims"] or "", names)
        shown = example["shown"] or ""
        assert words(printed) == words(shown)
        if numbers(shown) and SAMPLES.search(example["code"]):
            # Both runs have that error, and the errors are themselves estimates.
            allowed = 6 * np.array(numbers(example["errors"])) + 1.01 * last_digits(shown)
            np.testing.assert_array_less(
                abs(np.subtract(numbers(printed), numbers(shown))), allowed
            )
        else:
            assert numbers(printed) == pytest.approx(numbers(shown), rel=1e-4)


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
        for member, value in vars(public).items() if inspect.isclass(public) else ():
            if not member.startswith("_") and isinstance(value, DOCUMENTED):
                assert inspect.getdoc(getattr(public, member)), f"{name}.{member}"
        assert (
            inspect.ismodule(public)
            or f"   {name}\n" in (ROOT / "docs" / "docstrings.rst").read_text()
        )


def test_the_architecture_names_code_that_exists():
    named = re.findall(r"`([\w/]+)\.py(?::([\w.]+))?`", PAGES[ROOT / "docs" / "architecture.md"])
    assert len(named) > 40
    for path, name in named:
        if not path.startswith("tests/"):
            module = import_module(f"pymc_retel.{path.replace('/', '.')}")
            found = attrgetter(name)(module) if name else module
            assert getattr(found, "__module__", module.__name__) == module.__name__, name
