"""Check a backend against NumPy, and time it: python -m xnrg.selftest [--backend cupy]."""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import xnrg

from ._arrays import Backend, choose_backend, diagonalize

__all__ = ["main"]

_TOLERANCE = 1e-8


def _cases(quick: bool) -> dict[str, Callable[..., xr.Dataset]]:
    N, keep, points = (6, 60, 4) if quick else (20, 2000, 128)
    model, line = (
        xnrg.anderson(-0.14, 0.3, 0.1),
        xnrg.anderson(np.linspace(-0.29, 0, points), 0.3, 0.1),
    )
    d, f = model.sites.values()
    twisted = xnrg.Model(
        U=(0.3, d.n_up * d.n_down), V=(0.1, xnrg.hopping(d, f)), B=(0.01, d.Sy), eps=(-0.1, d.n)
    )
    small: dict[str, Any] = {"N": N, "keep": min(keep, 200), "levels": 4}
    return {
        f"one point, keep={keep}": partial(
            xnrg.solve, model, N=N, keep=keep, wrt="U", symmetry="charge+sz", levels=4
        ),
        f"{points} points, keep=64": partial(xnrg.solve, line, N=N, keep=64, wrt="U", levels=4),
        "Hessian under SU(2)": partial(
            xnrg.solve, model, N=6, keep=small["keep"], wrt=["U", "B"], order=2, levels=4
        ),
        "complex, forward AD": partial(xnrg.solve, twisted, wrt="B", method="forward_ad", **small),
        "Green's function": partial(
            xnrg.green, model, T=0.1, N=N, keep=small["keep"], matsubara=4, wrt="U", omega=[]
        ),
    }


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _difference(got: xr.Dataset, want: xr.Dataset) -> float:
    errors = [
        np.nanmax(np.abs(np.nan_to_num(got[name].values, nan=np.inf) - values.values))
        / max(1.0, np.nanmax(np.abs(values.values)))
        for name, values in want.data_vars.items()
        if name != "failed"
    ]
    return float(np.max(errors))


def _suggest(backend: Backend, sizes: Sequence[int]) -> dict[float, str]:
    """Time both solvers on a stack of each size."""
    table: dict[float, str] = {}
    print("\nblock size   stacked (ms)   single (ms)")
    for size in sizes:
        stack = np.random.default_rng(size).normal(size=(min(64, 4096 // size), size, size))
        times = {}
        with backend.active():
            block = backend.upload(stack + stack.mT)
            for solver in ("stacked", "single"):
                trial = replace(backend, table=((math.inf, solver),))
                work = partial(diagonalize, trial, {0: size}, {0: block}.__getitem__, False)
                times[solver] = min(_timed(lambda work=work: work()())[1] for _ in range(3))  # type: ignore[misc]
        table[size] = min(times, key=times.__getitem__)
        print(f"{size:10d} {1e3 * times['stacked']:14.2f} {1e3 * times['single']:13.2f}")
    return table | {math.inf: "single"}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m xnrg.selftest", description=__doc__)
    parser.add_argument("--backend", default="auto", help="auto, cupy, torch or numpy")
    parser.add_argument("--device", help="such as 1 or cuda:1")
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes: checks results, not speed"
    )
    arguments = parser.parse_args(argv)
    try:
        backend = choose_backend(arguments.backend, arguments.device, 1)
    except ValueError as missing:
        parser.exit(2, f"{missing}\n")
    note = "" if backend.on_gpu else " (no GPU is in use)"
    print(f"xnrg {xnrg.__version__}: {backend.name} against numpy{note}\n")
    print(f"{'case':28} {'difference':>10} {'times as fast':>14}")
    passed, cases = 0, _cases(arguments.quick)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xnrg.TruncationWarning)
        for name, case in cases.items():
            device = partial(case, backend=arguments.backend, device=arguments.device)
            device()  # compiles kernels and fills caches
            (got, there), (want, here) = _timed(device), _timed(case)
            error = _difference(got, want)
            passed += error <= _TOLERANCE
            verdict = "ok" if error <= _TOLERANCE else "FAILED"
            print(
                f"{name:28} {error:10.1e} {here / there:14.2f}  {verdict}",
                flush=True,
            )
    table = _suggest(backend, (8, 32) if arguments.quick else (8, 16, 32, 64, 128, 256))
    print(f"\nsuggested option: eigensolver={table}".replace("inf", 'float("inf")'))
    print(f"{passed} passed, {len(cases) - passed} failed")
    return int(passed < len(cases))


if __name__ == "__main__":
    raise SystemExit(main())
