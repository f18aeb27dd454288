"""Sphinx's settings, for `make docs`."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import macropinn

project, release = "macropinn", macropinn.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
python_maximum_signature_line_length = 88
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False


def _inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(writer, node):
    math = convert(node.astext(), display="block")
    writer.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0">{math}</div>')
    raise nodes.SkipNode


def _from_the_root(app, path, parent, content):
    """The README's links to the files beside it."""
    content[0] = re.sub(r"\]\((?=[A-Z])", "](../", content[0])


def _without_ranges(app, what, name, member, options, signature, returned):
    """The annotation of a built-in model's parameter holds its whole range."""
    return signature and re.sub(r"[~\w.]*Annotated\[.*?\] =", "float =", signature), returned


def setup(app):
    app.connect("autodoc-process-signature", _without_ranges)
    app.connect("include-read", _from_the_root)
    # Equations become MathML, so the site needs no script from the network.
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
