"""The configuration of the site: this manual, and an API reference made from the docstrings.

    pip install ".[docs]" && sphinx-build -W docs build/site

Every page in this folder is picked up. The site needs no network, either to build or to read.
"""

import inspect
import re
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature
from sphinx.writers.html5 import HTML5Translator

import jaxred
from jaxred.trees import Module

ROOT = Path(__file__).parent.parent
MANUAL = "\n".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))

project, release = "jaxred", jaxred.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]

# The pages are GitHub's Markdown: its anchors, and formulas as $`x^2`$ or in a `math` block.
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
smartquotes = False  # it would turn --order into a dash, and the transpose A' into a quote

default_role = "py:obj"  # so that `name` in a docstring is a link if the name is public
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # the docstrings say in words what each argument may be
napoleon_use_param = False  # so that one entry can describe several arguments
napoleon_use_ivar = True
napoleon_attr_annotations = False


html_theme = "furo"
html_title = f"jaxred {release}"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["formulas.css"]
html_math_renderer = "mathml"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _list_pages)
    app.connect("source-read", _mend_links_to_them)
    app.connect("include-read", _mend_links_from_them)
    app.connect("autodoc-process-docstring", _as_plain_text)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-signature", _constructor_signature)
    app.add_html_math_renderer("mathml", (_inline_formula, None), (_displayed_formula, None))


def _list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """Put the pages in the order of the README's table. Any others follow by name."""
    if page == "index":
        readme = (ROOT / "README.md").read_text("utf-8")
        pages = dict.fromkeys(re.findall(r"(?m)^\|.*\]\(docs/([\w-]+)\.md\) \|$", readme))
        source[0] = source[0].replace("PAGES", "\n".join([*pages, "*"]))


# The README and the changelog lie outside this folder. On the site they are pages like the others.
def _mend_links_to_them(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../README.md", "](index.md")
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md")


def _mend_links_from_them(app: Sphinx, path: Path, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](docs/", "](").replace("](CHANGELOG.md", "](changelog.md")


def _is_internal(
    app: Sphinx, kind: str, name: str, value: object, skip: bool, options: object
) -> bool:
    """Leave out the bare fields of named tuples, and the methods that are not meant for users.

    A method is meant for users if the manual names it, or its docstring lists its arguments.
    """
    text = inspect.getdoc(value) or ""
    if kind == "class" and inspect.isfunction(value):
        return skip or not ("Args:" in text or re.search(rf"[.` ]{name}\(|[.`]{name}`", MANUAL))
    return skip or text.startswith("Alias for field number")


def _constructor_signature(
    app: Sphinx, kind: str, name: str, value: object, *_: object
) -> tuple[str, None] | None:
    """Show the fields of a `Module`, where autodoc would show the arguments of its `__new__`."""
    if not (isinstance(value, type) and issubclass(value, Module)):
        return None
    if value.__init__ is object.__init__:
        return "()", None
    signature = inspect.signature(value.__init__)
    public = [x for x in list(signature.parameters.values())[1:] if not x.name.startswith("_")]
    return stringify_signature(inspect.Signature(public), show_annotation=False), None


def _as_plain_text(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Keep the bars of a norm such as |G - Gr| from being read as a substitution."""
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = re.sub(r"`[^`]*`|\|", lambda x: r"\|" if x[0] == "|" else x[0], line)


# Browsers typeset MathML themselves, and a formula that cannot be converted fails the build.
def _inline_formula(writer: HTML5Translator, formula: nodes.math) -> None:
    writer.body.append(tex2mathml(formula.astext().strip("`")))
    raise nodes.SkipNode


def _displayed_formula(writer: HTML5Translator, formula: nodes.math_block) -> None:
    mathml = tex2mathml(formula.astext(), as_block=True)
    writer.body.append(f'<div class="math-wrapper">{mathml}</div>')
    raise nodes.SkipNode
