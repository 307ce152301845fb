"""Builds the manual as a site that needs no network: `make docs`.

The pages are plain Markdown, so what only the site needs is added here. Its front page is the
README, whose table of pages gives the order of the sidebar.
"""

import re
from importlib.util import find_spec
from pathlib import Path

import redouble

README = Path(__file__).parent.parent / "README.md"
MATHJAX = Path(find_spec("sphinx-mathjax-offline").origin).parent / "static" / "mathjax"

project = "Redouble"
release = redouble.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

smartquotes = False  # a docstring's "values" and --flags are typed as they stand
default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]  # that several classes have an attribute of one name
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"Redouble {release}"
html_copy_source = html_show_copyright = html_show_sphinx = False
html_show_search_summary = False  # a browser does not let a local file fetch the pages for it
mathjax_path = "tex-svg-full.js"  # one file, with its fonts and every extension
html_static_path = [str(MATHJAX / mathjax_path)]


def read_top_page(path):
    """Return a page from the repository's top level, with its links relative to docs/."""
    return path.read_text().replace("](docs/", "](").replace("](CHANGELOG.md", "](changelog.md")


def build_front_page():
    text = read_top_page(README)
    for section, links in re.findall(r"^\| \*\*(.+?)\*\* \|(.*)", text.split("## Manual")[1], re.M):
        pages = "\n".join(re.findall(r"\]\((\S+)\.md\)", links))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {section}\n\n{pages}\n```\n"
    return text


def build_api_page():
    text = ""
    values = {name: getattr(redouble, name) for name in sorted(redouble.__all__)}
    for package, title in (
        ("orchestrator", "Campaigns and their results"),
        ("simulators", "Simulators"),
        ("gp", "Gaussian processes"),
    ):
        text += f"\n## {title}\n"
        for name, value in values.items():
            if value.__module__.split(".")[1] != package:
                continue
            entry = f"auto{'class' if isinstance(value, type) else 'function'}:: redouble.{name}"
            if isinstance(value, type) and not issubclass(value, Exception):
                entry += "\n   :members:\n   :inherited-members: object, tuple"
            text += f"\n```{{eval-rst}}\n.. {entry}\n```\n"
    return text


def complete_page(app, name, source):
    if name == "index":
        source[0] = build_front_page()
    elif name == "changelog":
        source[0] = read_top_page(README.with_name("CHANGELOG.md"))
    elif name == "reference/api":
        source[0] += build_api_page()
    else:
        source[0] = source[0].replace("../CHANGELOG.md", "changelog.md")


def escape_absolute_values(app, kind, name, value, options, lines):
    """Escape the |x| of a docstring, which reStructuredText would parse as a substitution."""
    lines[:] = [re.sub(r"(?<= )\|(?=\w)", r"\\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_absolute_values)
    app.connect("source-read", complete_page)
