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
    for library in re.findall(
        r"^(?:import|from) (jax|torch|distributed|triqs\w*)\b", CODE[name], re.MULTILINE
    ):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    (script := tmp_path / "page.py").write_text(CODE[name], "utf-8")
    assert "xnrg" in runpy.run_path(str(script))


def test_only_the_recipes_for_other_hardware_are_not_run():
    unrun = {name: path.read_text("utf-8").count("```py\n") for name, path in PAGES.items()}
    assert {name: count for name, count in unrun.items() if count} == {"sweeps.md": 2}


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text("utf-8")):
        assert (PAGES[name].parent / target).exists()
