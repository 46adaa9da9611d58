"""The manual as a site. Neither building nor reading it uses the network."""

import inspect
import sys
from pathlib import Path

from vhbb_decorr import Settings, __version__

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "vhbb-decorr"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click", "config_tables"]

smartquotes = False  # they would turn --unblind into a dash
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests execute the notebook
default_role = "literal"  # docstrings quote names in single backticks

add_module_names = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # numpy's and pydantic's expand to whole screens
autodoc_default_options = {"members": True}
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False


def skip_foreign(app, kind, name, member, skip, options):
    """Leave out what a class inherits from Keras, pydantic, scikit-learn or coffea."""
    home = getattr(getattr(member, "fget", member), "__module__", None)
    is_code = callable(member) or isinstance(member, property)
    is_alias = member is Settings and kind != "module"
    return skip or is_alias or name == "model_config" or (is_code and not str(home).startswith("vhbb_"))


def constructor(app, kind, name, member, options, signature, returns):
    """Keras hides a layer's arguments, and the config's page lists those of settings."""
    if kind == "class" and issubclass(member, Settings):
        return "(**keys)", None
    if kind == "class" and signature == "(*args, **kwargs)":
        _, *given = inspect.signature(member.__init__).parameters.values()
        return str(inspect.Signature([own.replace(annotation=own.empty) for own in given])), None
    return None


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("autodoc-process-signature", constructor)
