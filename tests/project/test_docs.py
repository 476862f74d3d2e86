"""The manual: its code runs, and its links lead somewhere."""

import json
import re
import runpy

import pytest
from helpers import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
CODE = {
    name: code
    for name, path in PAGES.items()
    if (code := "".join(re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)))
}
CODE["tutorial.ipynb"] = "\n".join(
    "".join(cell["source"])
    for cell in json.loads((ROOT / "docs/tutorial.ipynb").read_text("utf-8"))["cells"]
    if cell["cell_type"] == "code"
)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::xnrg.TruncationWarning", "error::xnrg.NumericalWarning")
@pytest.mark.parametrize("name", CODE)
def test_code_runs_without_warnings(name, tmp_path, monkeypatch):
    for library in re.findall(r"^import (jax|torch)$", CODE[name], re.MULTILINE):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    (script := tmp_path / "page.py").write_text(CODE[name], "utf-8")
    assert "xnrg" in runpy.run_path(str(script))


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text("utf-8")):
        assert (PAGES[name].parent / target).exists()
