"""Settings for the site: ``sphinx-build -W docs site``."""

from importlib import metadata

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
html_sidebars = {page: [] for page in ("tutorial", "method", "performance", "architecture")}
