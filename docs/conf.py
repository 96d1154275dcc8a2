"""Sphinx configuration. Neither the build nor the pages need a network."""

import doctest
import inspect
import re
import sys
from pathlib import Path

import attrs
from sphinx.util import logging

import stochproc

sys.path.insert(0, str(Path(__file__).parent))

project = "stochproc"
release = stochproc.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
rst_prolog = ".. currentmodule:: stochproc"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"stochproc {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_copy_source = False

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_use_rtype = False

plot_formats = [("png", 160)]
plot_html_show_formats = False
plot_html_show_source_link = False

doctest_global_setup = "import math\nimport numpy as np\nimport stochproc as sp"
# Unlike the default, these compare the text of an error, so a quoted message cannot go stale.
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "tutorial_order.by_number",
    "run_stale_examples": True,  # The package may have changed even if a script has not.
    "abort_on_example_error": True,
    "capture_repr": (),
    "remove_config_comments": True,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}

BUILT_BY_THE_LIBRARY = {
    stochproc.Batch,
    stochproc.Block,
    stochproc.Course,
    stochproc.Estimate,
    stochproc.Fit,
    stochproc.Passages,
    stochproc.Path,
    stochproc.PathInputs,
    stochproc.Paths,
    stochproc.ProcessReport,
    stochproc.Run,
    stochproc.Setup,
    stochproc.StepKind,
}
HOOKS_RECEIVE = {"Batch", "Block", "Course", "DiscountFactor", "PathInputs", "Run", "Setup"}
PINNED = Path(__file__).parents[1] / "tests/public_interface.txt"
PROMISED = set(re.findall(r"^\w+\.\w+", PINNED.read_text(), re.MULTILINE))


def show_public_signature(app, what, name, obj, options, signature, returned):
    """Hide the constructors and the arguments that are not for users."""
    if inspect.isclass(obj) and obj in BUILT_BY_THE_LIBRARY:
        return "", None
    if not signature:
        return None
    if inspect.isclass(obj) and attrs.has(obj) and not hasattr(obj, "__attrs_init__"):
        for field in attrs.fields(obj):
            if field.name.startswith("_"):
                signature = re.sub(rf", {field.alias}(=[^,)]*)?(?=[,)])", "", signature)
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", signature), returned


def hide_what_is_not_promised(app, what, name, obj, skip, options):
    """The library uses its hooks' classes itself, so they have members that are not for users."""
    owner = app.env.current_document.autodoc_class
    if what == "class" and owner in HOOKS_RECEIVE and f"{owner}.{name}" not in PROMISED:
        return True
    return None


def run_tutorials_for_html_only(app):
    if app.builder.format != "html":
        app.config.plot_gallery = False


def require_every_public_name(app, env):
    documented = env.get_domain("py").objects
    for name in stochproc.__all__:
        if f"stochproc.{name}" not in documented:
            logging.getLogger(__name__).warning(f"{name} is public; add it to api.rst.")


def remove_quickstart_figure(app, error):
    """The gallery runs each script in its own folder, and this one saves a file there."""
    Path(app.confdir, "../tutorials/quickstart.png").unlink(missing_ok=True)


def setup(app):
    app.connect("build-finished", remove_quickstart_figure)
    app.connect("autodoc-process-signature", show_public_signature)
    app.connect("autodoc-skip-member", hide_what_is_not_promised)
    app.connect("builder-inited", run_tutorials_for_html_only, priority=0)
    app.connect("env-check-consistency", require_every_public_name)
