import importlib
import importlib.util
import math

import pytest

from xnrg._sweep import processes


def has_gpu():
    try:
        return importlib.import_module("cupy").cuda.runtime.getDeviceCount() > 0
    except (ImportError, RuntimeError):
        return False


PRESENT = {"torch": importlib.util.find_spec("torch") is not None, "cupy": has_gpu()}


def pytest_terminal_summary(terminalreporter):
    if missing := [name for name, there in PRESENT.items() if not there]:
        terminalreporter.line(f"backends that cannot be tested here: {', '.join(missing)}")


@pytest.fixture(autouse=True)
def threads_only(monkeypatch):
    """Tests watch the work from within this process, however many cores the machine has."""
    monkeypatch.setattr(processes, "WORTH_STARTING", math.inf)


@pytest.fixture(
    params=[
        "numpy",
        pytest.param("strict", marks=pytest.mark.slow),
        *(name for name, there in PRESENT.items() if there),
    ]
)
def backend(request):
    """The options that select each array library."""
    if request.param == "strict":
        xp = pytest.importorskip("array_api_strict")
        return {"backend": xp, "device": xp.Device("device1")}
    return {"backend": request.param}
