"""Sphinx's settings. The site is the README and the Markdown in docs/ and results/: `make docs`."""

import re
import shutil

project = html_title = "sweep"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "results/*.md"]
exclude_patterns = [".*", "build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
add_module_names = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_show_copyright = False


def add_navigation(app, name, source):
    """The pages of the README's table in its order, and then any others."""
    if name == root_doc:
        listed = re.findall(r"^\| \[.+?\]\((\S+)\.md\)", source[0], re.M)
        pages = dict.fromkeys([*listed, *sorted(app.env.found_docs - {root_doc})])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def unlink_folders(app, name, source):
    """A link to a folder works in the repository, but the site has no page for one."""
    here = (app.srcdir / name).parent
    source[0] = re.sub(
        r"\[([^\]]+)\]\(([\w./]+)\)", lambda link: link[1 if (here / link[2]).is_dir() else 0], source[0]
    )


def skip_hooks(app, what, name, member, skip, options):
    """`Model`'s methods are for the SBML reader to override, and no part of the interface."""
    return True if getattr(member, "__qualname__", "").startswith("Model.") else None


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("source-read", unlink_folders)
    app.connect("autodoc-skip-member", skip_hooks)
    app.connect("build-finished", add_index)
