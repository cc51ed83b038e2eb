"""Settings of the site, which `make docs` builds. The build needs no network."""

import tomllib
from pathlib import Path

from docutils import nodes
from sphinx.util.docutils import SphinxDirective
from typer.testing import CliRunner

from training.cli import make_app

_PACKAGE = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]

project = _PACKAGE["name"]
release = _PACKAGE["version"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Headings get the anchors that code hosts give them, so that one link works in both places.
myst_heading_anchors = 4

smartquotes = False  # they would turn the two hyphens of an option into a dash

# In a docstring, `backticks` mark code, as they do in Markdown.
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False  # Gymnasium documents its own methods
autodoc_preserve_defaults = True
# Array types fill several lines each. The docstrings give shapes and units in words.
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]


class CommandHelp(SphinxDirective):
    """Shows what `twoq COMMAND --help` prints."""

    required_arguments = 1

    def run(self):
        """Return the help as one block of plain text."""
        command = self.arguments[0]
        result = CliRunner().invoke(make_app(), [command, "--help"], prog_name="twoq")
        if result.exit_code != 0:
            raise self.error(f"twoq has no command '{command}'")
        return [nodes.literal_block(result.output, result.output, language="text")]


def setup(app):
    """Register the directive that reference/commands.md uses."""
    app.add_directive("twoq-help", CommandHelp)
