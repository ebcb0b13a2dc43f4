"""Settings for Sphinx, which `make docs` runs."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import gpuproj

project, release = "gpuproj", gpuproj.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "gpuproj", False
html_static_path, html_css_files = ["style"], ["manual.css"]

myst_heading_anchors = 3
smartquotes = False  # they would turn an option's two hyphens into a dash
default_role = "literal"

autodoc_default_options = {"members": True}
autodoc_mock_imports = ["torch"]  # a large download, of which the docstrings need nothing
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_rtype, napoleon_use_param = False, False
napoleon_custom_sections = [("Attributes", "params_style")]  # a shape is no type to link to


def _with_pages_from_outside(app: Sphinx, page: str, source: list[str]) -> None:
    """The two READMEs lie outside this folder, and their links are written for a checkout."""
    source[0] = source[0].replace("../tools/hostcuda/README.md)", "hostcuda.md)")
    if page == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text("utf-8")
        source[0] = re.sub(r"\]\((?!https?:)", "](../", readme).replace("](../docs/", "](") + "\n" + source[0]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _with_pages_from_outside)
