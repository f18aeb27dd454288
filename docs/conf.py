"""Sphinx's settings, for `make docs`."""

import re
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

import macropinn

project, release = "macropinn", macropinn.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 1200, True
nb_execution_in_temp, nb_merge_streams, nb_output_stderr = True, True, "show"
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


def _write_lessons(app):
    """Each script becomes a notebook, which the build then runs."""
    folder = Path(app.srcdir, "lessons")
    folder.mkdir(exist_ok=True)
    for script in Path(app.srcdir).parent.glob("examples/[0-9]*.py"):
        notebook, path = jupytext.read(script), folder / f"{script.stem}.ipynb"
        if not path.exists() or path.stat().st_mtime < script.stat().st_mtime:
            notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
            jupytext.write(notebook, path)


def _lessons_first(app, environment, names):
    """A notebook must have been run before the course's page can offer it for download."""
    names.sort(key=lambda name: not name.startswith("lessons/"))


def _link_lessons(app, name, source):
    """On the site, a link to a lesson's script leads to its page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\d+_\w+)\.py\)", r"](lessons/\1.ipynb)", source[0])
    if name == "course":
        stems = re.findall(r"\| \[\d+\..*?\]\((lessons/\w+)\.ipynb\)", source[0])
        links = (f"{{nb-download}}`lesson {k} <{x}.ipynb>`" for k, x in enumerate(stems, 1))
        source[0] += f"\nDownload the notebooks, with their output: {', '.join(links)}.\n"
        source[0] += "\n".join(["\n```{toctree}", ":hidden:\n", *stems, "```\n"])


def _without_ranges(app, what, name, member, options, signature, returned):
    """A built-in model's annotations hold whole ranges, and Sphinx cannot parse <factory>."""
    signature = signature and signature.replace("<factory>", "...")
    return signature and re.sub(r"[~\w.]*Annotated\[.*?\] =", "float =", signature), returned


def setup(app):
    app.connect("builder-inited", _write_lessons)
    app.connect("env-before-read-docs", _lessons_first)
    app.connect("source-read", _link_lessons)
    app.connect("autodoc-process-signature", _without_ranges)
    app.connect("include-read", _from_the_root)
    # Equations become MathML, so the site needs no script from the network.
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
