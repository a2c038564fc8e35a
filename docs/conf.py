"""The site: the README, these pages, the notebooks as they were executed, and the docstrings."""

import re
import shutil
from pathlib import Path

import cvxpsd

project, release, copyright = "cvxpsd", cvxpsd.__version__, "the cvxpsd authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

# The source folder is the project's root, so that links work alike here and on a git host.
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_dmath_double_inline = True
nb_execution_mode = "off"
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar = True
html_theme, html_title, html_copy_source = "furo", f"cvxpsd {release}", False
html_theme_options = {"light_css_variables": {"code-font-size": "0.72rem"}}  # 100 columns fit
smartquotes = False  # a quoted argument is code

ROOT = Path(__file__).parent.parent
NAMES = [name for name in cvxpsd.__all__ if name not in ("__version__", "plot")]
NAMES += [f"plot.{name}" for name in cvxpsd.plot.__all__]
SECTIONS = {
    "The modelling layer": "model penalties checking",
    "Radar": "getting-started command files methods real-arrays weather-radars volumes cfradial",
    "The course": "notebooks/*",
    "Reference": "api figures table1",
    "Internals": "solver estimator other-estimators developing",
}


def write_api_pages(_):
    folder = ROOT / "docs" / "api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in NAMES:
        is_class = isinstance(getattr(cvxpsd, name, None), type)
        body = (
            f"autoclass:: cvxpsd.{name}\n   :members:"
            if is_class
            else f"autofunction:: cvxpsd.{name}"
        )
        (folder / f"{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n.. {body}\n")


def toctree(pages, caption=""):
    options = f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n:hidden:\n:glob:\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def add_navigation(_, page, source):
    """A git host would show these directives as code, so they are not in the pages themselves."""
    if page == "README":
        for caption, pages in SECTIONS.items():
            source[0] += toctree([x if "/" in x else f"docs/{x}" for x in pages.split()], caption)
    elif page == "docs/api":
        for name in NAMES:
            source[0] = source[0].replace(f"| `{name}` |", f"| [`{name}`](api/{name}.rst) |")
        source[0] += toctree(["api/*"])


def tidy_docstring(app, what, name, thing, options, lines):
    for i, line in enumerate(lines):
        line = re.sub(r"docs/([\w-]+)\.md", r":doc:`/docs/\1`", line)
        lines[i] = line.replace("|", r"\|")  # a modulus, not a substitution


def tidy_signature(app, what, name, thing, options, signature, returns):
    """Only cvxpsd makes a Solution, so its arguments are no part of the interface."""
    return ("", None) if thing is cvxpsd.Solution else None


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("builder-inited", write_api_pages)
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", tidy_docstring)
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("build-finished", add_index)
