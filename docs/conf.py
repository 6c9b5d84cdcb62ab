"""Sphinx settings. From the repository's root: sphinx-build -W -c docs . docs/_build"""

import xextremes

project = "xextremes"
author = copyright = "the xextremes developers"
release = xextremes.__version__

# The source folder is the repository, so that links between pages and notebooks also work there.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the pages' examples, and CI runs the notebooks.
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
add_module_names = False
