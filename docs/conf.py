"""The manual as a site: sphinx-build -W docs site. It loads nothing from the internet."""

import inspect
import os
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock
from sphinx.writers.html5 import HTML5Translator

import xnrg

project, release = "xnrg", xnrg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
default_role = "literal"
maximum_signature_line_length = 90
python_use_unqualified_type_names = True
autosummary_generate = napoleon_use_param = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 900, True
nb_execution_in_temp = True
nb_output_stderr = "remove"  # progress bars
html_theme, html_title, html_math_renderer = "furo", "xnrg", "mathml"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["formulas.css"]
os.environ.pop("MPLBACKEND", None)  # the notebook draws inline

autodoc_mock_imports = ["triqs", "h5"]  # the docstrings can be read without TRIQS
with mock(autodoc_mock_imports):
    MODULES = {"jax": xnrg.jax, "torch": xnrg.torch, "triqs": xnrg.triqs}
PUBLIC = {name: getattr(xnrg, name) for name in xnrg.__all__} | MODULES


def write_reference(app: Sphinx) -> None:
    """A page for each public name, and a table of them."""
    folder = Path(app.srcdir, "api")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    kinds: dict[str, list[str]] = {"function": [], "class": [], "module": []}
    for name, item in PUBLIC.items():
        kind = (
            "module" if inspect.ismodule(item) else "class" if inspect.isclass(item) else "function"
        )
        kinds[kind].append(name)
        page = f"xnrg.{name}\n{'=' * (5 + len(name))}\n\n.. auto{kind}:: xnrg.{name}\n"
        if kind == "module":
            for x in item.__all__:
                is_class = inspect.isclass(getattr(item, x))
                page += f"\n.. auto{'class' if is_class else 'function'}:: xnrg.{name}.{x}\n"
                page += "   :members:\n" if is_class else ""
        elif kind == "class" and not issubclass(item, Warning):
            page += "   :members:\n   :inherited-members:\n"
        (folder / f"{kind}-{name}.rst").write_text(page, "utf-8")
    titles = {"function": "Functions", "class": "Classes", "module": "Modules"}
    table = "".join(
        f".. rubric:: {titles[kind]}\n\n.. autosummary::\n   :nosignatures:\n\n"
        + "".join(f"   ~xnrg.{name}\n" for name in names)
        + "\n"
        for kind, names in kinds.items()
    )
    (folder / "table.txt").write_text(table, "utf-8")


def write_formula(translator: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which browsers draw by themselves."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_reference)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
