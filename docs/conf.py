"""Settings for the site: ``sphinx-build -W docs site``."""

import re
from importlib import metadata

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project, author = "pymc_retel", "The pymc_retel developers"
copyright, release = f"2026, {author}", metadata.version("pymc-retel")

extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # `notebooks/execute.py` runs them

autodoc_typehints, autodoc_member_order = "none", "groupwise"
autodoc_default_options = {"members": True, "inherited-members": "int,tuple,BaseException,Design"}
# What the package calls on a design is no part of the API.
autodoc_default_options["exclude-members"] = (
    "check_index,column_names,on_table,required_labels,sampling_weights,tuned"
)
autodoc_preserve_defaults = True
autosummary_filename_map = {"pymc_retel.estimate": "estimate"}  # some file systems ignore case
napoleon_use_ivar, napoleon_use_rtype = True, False
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

html_theme, html_title = "pydata_sphinx_theme", project
html_show_sourcelink = False
html_sidebars = {"**": []}  # no page has pages below it, so the left sidebar would be empty
html_math_renderer = "mathml"
html_static_path, html_css_files = ["_static"], ["manual.css"]


def write_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers show with no script and no network."""
    # The converter leaves no space after a logarithm, and draws a bar as a small dot.
    tex = re.sub(r"\\log (?=\w)", r"\\log\\,", node.astext())
    tex = re.sub(r"\\bar (\w)", r"\\overline{\1}", tex)
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="formula">{convert(tex, display="block")}</div>')
    else:
        translator.body.append(convert(tex))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Offer that in place of MathJax."""
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
