"""The examples of CONTRIBUTING.md, each added to a copy of the package as it says there."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import xnrg

GUIDE = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
SECTIONS = dict(re.findall(r"^### (.*?)\n(.*?)(?=^##+ |\Z)", GUIDE, re.DOTALL | re.MULTILINE))


@pytest.mark.slow
@pytest.mark.parametrize("title", SECTIONS)
def test_one_file_and_one_line(title, tmp_path):
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(xnrg.__file__).parent, tmp_path / "xnrg", ignore=skip)
    source, use = re.findall(r"```python\n(.*?)```", SECTIONS[title], re.DOTALL)
    (tmp_path / source.split()[1]).write_text(source, "utf-8")
    line, registry = re.search(r"`(from .*?)`\s+to\s+`(.*?)`", SECTIONS[title]).groups()
    text = (tmp_path / registry).read_text("utf-8")
    (tmp_path / registry).write_text(text.replace("\nfrom ", f"\n{line}\nfrom ", 1), "utf-8")
    assert "assert" in use
    (tmp_path / "use.py").write_text(f"import xnrg\n{use}", "utf-8")
    environment = os.environ | {"PYTHONWARNINGS": "error::UserWarning"}
    subprocess.run([sys.executable, "use.py"], cwd=tmp_path, env=environment, check=True)
