"""The site: ``sphinx-build -W docs docs/_build/html``.

Sphinx reads one folder, so each build copies the notebooks into ``docs/notebooks``. It writes the
reference's pages into ``docs/api``. Git ignores both.
"""

import os
import shutil
from pathlib import Path

import bayes_ic

DOCS = Path(__file__).parent

project = "bayes_ic"
release = bayes_ic.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"
smartquotes = False  # quoted values must survive being copied into code

html_theme = "furo"
html_title = f"bayes_ic {release}"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_copyright = False
html_copy_source = False

myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 1800  # for each cell: on a new machine, one of them compiles nine models
nb_merge_streams = True
os.environ["BAYES_IC_PROGRESS"] = "0"  # the notebooks' kernels inherit it

add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types
numpydoc_show_class_members = False  # the templates list them
toc_object_entries_show_parents = "hide"


def refresh(app, config):
    """Start from fresh copies, so that each build runs the notebooks and keeps no stale page."""
    for name in ("notebooks", "api"):
        shutil.rmtree(DOCS / name, ignore_errors=True)
    shutil.copytree(DOCS.parent / "notebooks" / "trial", DOCS / "notebooks" / "trial")
    for path in (DOCS.parent / "notebooks").glob("*.ipynb"):
        text = path.read_text(encoding="utf-8").replace("](../docs/", "](../")
        (DOCS / "notebooks" / path.name).write_text(text, encoding="utf-8")


def setup(app):
    app.connect("config-inited", refresh)
