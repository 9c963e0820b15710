"""Sphinx's settings for ``make docs``."""

import bigenhance

project, version = "bigenhance", bigenhance.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["README.md"]  # index.rst includes it
myst_heading_anchors = 3
default_role = "literal"  # a key's description marks code as Markdown does
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types in words
napoleon_use_rtype = False
html_theme, html_title = "furo", "bigenhance"
html_show_copyright = html_copy_source = False
