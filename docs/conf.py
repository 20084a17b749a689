"""Settings of the manual's site. `ci/docs` builds it."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.docutils import SphinxDirective

import fastmsm
from fastmsm.cli.settings import SECTIONS, kinds_taking

project = "fastmsm"
release = fastmsm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "fastmsm"
html_show_copyright = html_copy_source = html_show_sphinx = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
highlight_language = "none"
smartquotes_action = "D"  # dashes alone: quotes in docstrings are Python's

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # `name` in a docstring is code, as it is in Markdown
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
napoleon_use_param = False  # arguments that share a description stay together
toc_object_entries_show_parents = "hide"


def _mathml(display):
    """Browsers typeset MathML themselves, so the site needs no script or network for it."""

    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def _link_pages(app, what, name, thing, options, lines):
    """Docstrings name a page as docs/panel.md, which reads well in help()."""
    lines[:] = [re.sub(r"\bdocs/([\w-]+)\.md", r":doc:`\1`", line) for line in lines]


class _Settings(SphinxDirective):
    """The keys of one table of a spec, with their flags and the text of --help."""

    optional_arguments = 1

    def run(self):
        section, rows = "".join(self.arguments), ["| flag | in a spec | meaning |", "|-|-|-|"]
        for key, setting in SECTIONS[section].items():
            kinds = ", ".join(kinds_taking(key)) if section == "study" else ""
            meaning = re.sub(r"[<>_*]", r"\\\g<0>", setting.help) + (kinds and f" *({kinds})*")
            meaning = re.sub(r"--[a-z-]+", r"`\g<0>`", meaning)
            rows.append(f"| `{setting.flag}` | `{key} = {setting.example}` | {meaning} |")
        return self.parse_text_to_nodes("\n".join(rows))


def setup(app):
    app.add_directive("settings", _Settings)
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    app.connect("autodoc-process-docstring", _link_pages)
