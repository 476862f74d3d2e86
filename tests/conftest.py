import math

import pytest

from xnrg._sweep import processes


@pytest.fixture(autouse=True)
def threads_only(monkeypatch):
    """Tests watch the work from within this process, however many cores the machine has."""
    monkeypatch.setattr(processes, "WORTH_STARTING", math.inf)


@pytest.fixture(params=["numpy", pytest.param("strict", marks=pytest.mark.slow), "torch", "cupy"])
def backend(request):
    """The options that select each array library."""
    if request.param == "strict":
        xp = pytest.importorskip("array_api_strict")
        return {"backend": xp, "device": xp.Device("device1")}
    if request.param == "torch":
        pytest.importorskip("torch", reason="PyTorch is not installed")
    if request.param == "cupy":
        cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
        if not has_gpu(cupy):
            pytest.skip("CuPy is installed, but there is no GPU")
    return {"backend": request.param}


def has_gpu(cupy):
    try:
        return cupy.cuda.runtime.getDeviceCount() > 0
    except RuntimeError:
        return False
