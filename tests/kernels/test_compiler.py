"""Building the twins, and doing without them."""

import importlib.util
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from helpers import same

import xnrg
from xnrg._kernels import compiler

needs_compiler = pytest.mark.skipif(not any(compiler.compilers()), reason="there is no C compiler")
MODEL = xnrg.anderson([-0.1, -0.2], 0.3, 0.1)
GREEN = partial(xnrg.green, MODEL, T=0.1, N=6, keep=60, omega=[0.0, 0.1], matsubara=1, wrt="U")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XNRG_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_libraries", {})
    compiler._report.cache_clear()
    return tmp_path


@pytest.mark.parametrize("cause", ["turned off", "no compiler", "a broken one"])
def test_the_array_version_takes_over(cause, request, monkeypatch, caplog):
    want = GREEN()
    request.getfixturevalue("cache")
    monkeypatch.setenv("XNRG_COMPILED", "0" if cause == "turned off" else "1")
    broken = [[sys.executable, "-c", "raise SystemExit('out of order')"]]
    monkeypatch.setattr(compiler, "compilers", lambda: broken if cause == "a broken one" else [])
    caplog.clear()
    same(GREEN(), want)
    assert compiler.library("d") is None
    said = {"turned off": [], "no compiler": ["no C compiler"], "a broken one": ["out of order"]}
    assert all(text in line for text, line in zip(said[cause], caplog.messages, strict=True))


@needs_compiler
@pytest.mark.slow
def test_a_damaged_library_is_built_again(cache):
    flags = compiler._flags("F")
    target = cache / compiler._file_name(flags)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(compiler._build, [target] * 3, [flags] * 3))
    assert len(list(cache.iterdir())) == 2
    size = target.stat().st_size
    target.write_bytes(target.read_bytes()[: size // 2])
    assert compiler.library("F") and target.stat().st_size == size


@needs_compiler
@pytest.mark.slow
def test_a_cache_that_cannot_be_written(cache, monkeypatch):
    (cache / "file").touch()
    monkeypatch.setenv("XNRG_CACHE", str(cache / "file" / "below"))
    assert compiler.library("F")


@pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="ziglang is not installed")
@pytest.mark.slow
def test_the_extra_stands_in_for_a_compiler(request, monkeypatch):
    options = [{}, {"precision": "single"}]
    want = [GREEN(**x).A for x in options]
    request.getfixturevalue("cache")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(compiler.shutil, "which", lambda _: None)
    for x, A, tolerance in zip(options, want, (1e-10, 1e-3), strict=True):
        assert np.abs(GREEN(**x).A - A).max() < tolerance
    assert all(map(compiler.library, "dfD"))
