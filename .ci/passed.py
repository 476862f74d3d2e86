"""A pytest plugin that notes which tests passed, so that a later step need not repeat them."""

import os
from pathlib import Path

import pytest

_NOTED = Path(os.environ["XNRG_PASSED"])


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    if os.environ.get("XNRG_ONLY_NEW"):
        passed = set(_NOTED.read_text("utf-8").splitlines())
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    noting = not (os.environ.get("XNRG_ONLY_NEW") or os.environ.get("PYTEST_XDIST_WORKER"))
    if noting and report.when == "call" and report.passed:
        with _NOTED.open("a", encoding="utf-8") as file:
            file.write(report.nodeid + "\n")
