"""Sphinx's settings for the manual. Its sources are the Markdown files of the whole repository: see CONTRIBUTING.md."""

from dtomo import __version__

project = "dtomo"
author = "The dtomo developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**"]
exclude_patterns = [".*", "site"]

# Pages link to each other as plain files do, and a link to a missing file or heading is a warning.
myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]
smartquotes = False  # which would turn a flag's two hyphens into a dash

default_role = "literal"  # docstrings put code between single backticks
autodoc_typehints = "none"  # they give the types in words
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"dtomo {release}"
html_show_copyright = False
html_copy_source = False
html_extra_path = ["index.html"]
