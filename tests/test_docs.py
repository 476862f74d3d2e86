"""The manual: its code runs, its links lead somewhere, and it names every public name."""

import re
import runpy
from dataclasses import fields
from pathlib import Path

import pytest

import xnrg
from xnrg._setup.options import Options

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
CODE = {
    name: code
    for name, path in PAGES.items()
    if (code := "".join(re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)))
}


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


def test_the_reference_is_whole():
    text = PAGES["reference.md"].read_text("utf-8")
    for name in [*xnrg.__all__, *(field.name for field in fields(Options) if field.init)]:
        assert f"`{name}" in text
