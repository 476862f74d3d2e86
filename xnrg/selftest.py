"""Check a backend against NumPy, and time it: python -m xnrg.selftest [--backend cupy].

The report is Markdown, and holds nothing personal. Sent to us, it improves the predictions.
"""

import argparse
import importlib
import math
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import xnrg

from ._arrays import (
    PRECISIONS,
    Backend,
    choose_backend,
    device_name,
    usable_cores,
)
from ._declaration import declared
from ._kernels.eigenproblem import Matrices, Pieces
from ._kernels.eigh import diagonalize
from ._kernels.tiles import Tiles, side_by_side
from ._options.entries import SolveOptions
from ._options.parsed import parse
from ._setup.builder import SetupBuilder
from ._sweep.cost import Cost, cost_of
from ._types import Keywords

__all__ = ["main"]

_TOLERANCE = {"double": 1e-8, "single": 2e-4}
_OVER_T = {"chi_imp": 1, "d_entropy": 1, "d_heat_capacity": 1, "d_chi_imp": 2}  # powers of 1/T


class Case(NamedTuple):
    call: Callable[..., xr.Dataset]
    model: xnrg.Model
    options: Keywords
    precisions: tuple[str, ...] = ("double",)

    def run(self, **more: Any) -> tuple[xr.Dataset, float]:
        return _timed(partial(self.call, self.model, **self.options, **more))

    def cost(self, precision: str) -> Cost:
        options = {k: v for k, v in self.options.items() if k in declared(SolveOptions)}
        setup = SetupBuilder(
            self.model, parse("solve", options | {"precision": precision})
        ).finish()
        return cost_of(setup, probes=0 if self.call is xnrg.solve else 2)


def _pullback(model: xnrg.Model, **options: Any) -> xr.Dataset:
    _, back = xnrg.pullback(xnrg.green, model, **options)
    return back({"G_matsubara": 1 + 1j}).to_dataset()


def _cases(quick: bool) -> dict[str, Case]:
    N, keep, points = (6, 60, 4) if quick else (20, 2000, 64)
    model = xnrg.anderson(-0.14, 0.3, 0.1)
    line, long_line = (model.replace(eps=np.linspace(-0.29, -0.1, n)) for n in (points, 4 * points))
    d, f = model.sites.values()
    twisted = xnrg.Model(
        U=(0.3, d.n_up * d.n_down), V=(0.1, xnrg.hopping(d, f)), B=(0.01, d.Sy), eps=(-0.1, d.n)
    )
    # Without SU(2), rounding acts on a free moment as a field does, and grows. A field ends that.
    in_field = model.replace(B=0.01)
    plain = {"N": N, "wrt": "U", "levels": 1}
    # With fewer states, those at the cut carry weight, and rounding mixes them across it.
    small = {"N": N, "keep": 200, "levels": 4}
    green = {"T": 3.0 ** (3 - N / 2), "N": N, "keep": keep // 2, "matsubara": 4, "omega": []}
    return {
        f"one point, keep={keep}": Case(xnrg.solve, in_field, plain | {"keep": keep}, PRECISIONS),
        f"{points} points, keep={keep // 4}": Case(
            xnrg.solve, line, plain | {"keep": keep // 4}, PRECISIONS
        ),
        f"{4 * points} points, keep=64": Case(xnrg.solve, long_line, plain | {"keep": 64}),
        "Hessian under SU(2)": Case(
            xnrg.solve, model, small | {"N": 6, "wrt": ["U", "B"], "order": 2}
        ),
        "complex, forward AD": Case(
            xnrg.solve, twisted, small | {"wrt": "B", "method": "forward_ad"}, PRECISIONS
        ),
        f"green, keep={keep // 2}": Case(xnrg.green, model, green | {"wrt": "U"}),
        f"pullback, keep={keep // 4}": Case(
            _pullback, model, green | {"keep": keep // 4, "wrt": ["eps", "U", "V"]}
        ),
    }


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _difference(got: xr.Dataset, want: xr.Dataset, precision: str) -> float:
    """The largest, relative to each variable's size.

    In single precision a gap may now and then fall on the other side of `cut_gap`, which moves
    that point by its truncation error. So it is compared only down to there. And a response
    is multiplied by its power of T, which gives the number of order one that was rounded.
    """
    if precision == "single":
        powers = {k: n for k in want for start, n in _OVER_T.items() if str(k).startswith(start)}
        got, want = (
            x.assign({k: x[k] * x.temperature**n for k, n in powers.items()}) for x in (got, want)
        )
        alike = (got.kept == want.kept).cumprod("N")
        want = want[[name for name in want if want[name].dims[: alike.ndim] == alike.dims]]
        want = want.where(alike)
    errors = [
        np.nanmax(np.abs(np.nan_to_num(got[name].values, nan=np.inf) - values.values))
        / max(1.0, np.nanmax(np.abs(values.values)))
        for name, values in want.data_vars.items()
        if name != "failed" and (precision == "double" or not str(name).startswith("level_"))
    ]
    return float(np.max(errors))


def _machine(backend: Backend) -> list[str]:
    library = backend.name if backend.name in ("cupy", "torch") else "numpy"
    version = importlib.import_module(library).__version__
    return [
        f"xnrg {xnrg.__version__}, {library} {version}, Python {platform.python_version()}",
        f"{platform.system()} on {platform.machine()}, {usable_cores()} cores",
        f"{device_name(backend)}, with the eigensolvers {', '.join(backend.routes.names)}"
        if backend.on_gpu
        else "no GPU is in use",
    ]


def _compare(name: str, case: Case, backend: Backend, device: Keywords) -> list[bool]:
    """Print a row for each precision. NumPy runs on one core."""
    case._replace(options=case.options | {"keep": 16}).run()  # the first call loads much
    (want, here), passed = case.run(workers=1), []
    for precision in case.precisions:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xnrg.NumericalWarning)
            if backend.name != "numpy":
                case.run(precision=precision, **device)  # compiles kernels and fills caches
            got, there = case.run(precision=precision, **device)
        # Such as that of an eigensolver which failed, and gave way to a slower one.
        notes = dict.fromkeys(str(x.message) for x in caught if x.category is xnrg.NumericalWarning)
        error, cost = _difference(got, want, precision), case.cost(precision)
        passed.append(error <= _TOLERANCE[precision])
        expected = cost.on_gpu() if backend.on_gpu else cost.on_cpu(usable_cores())
        times = here, case.cost("double").on_one_core(), there, expected
        cells = [
            name,
            precision,
            f"{error:.0e}",
            *(f"{x:.2f}" for x in times),
            f"{here / there:.1f}",
        ]
        verdict = ", but ".join(["ok" if passed[-1] else "FAILED", *notes])
        print("| " + " | ".join([*cells, verdict]) + " |", flush=True)
    return passed


def _suggest(backend: Backend, sizes: Sequence[int]) -> dict[float, str]:
    """Time both solvers on a stack of each size."""
    table: dict[float, str] = {}
    print("\n| block size | matrices | stacked (ms) | single (ms) |\n" + "| --- " * 4 + "|")
    for size in sizes:
        stack = np.random.default_rng(size).normal(size=(min(64, 4096 // size), size, size))
        times = {}
        with backend.active():
            flat = backend.upload((stack + stack.mT).reshape(len(stack), -1))
            one, ceiling = np.array([size]), np.full(len(stack), 8.0 * size)
            whole = Pieces.whole(Tiles(flat, side_by_side(one, one).table))
            matrices = Matrices(one, stack[:, 0], ceiling, [whole])
            for solver in ("stacked", "single"):
                trial = replace(backend, table=((math.inf, solver),))
                work = partial(diagonalize, trial, matrices)
                times[solver] = min(_timed(lambda work=work: work()())[1] for _ in range(3))  # type: ignore[misc]
        table[size] = min(times, key=times.__getitem__)
        print(
            f"| {size} | {len(stack)} | "
            + " | ".join(f"{1e3 * x:.2f}" for x in times.values())
            + " |"
        )
    return table | {math.inf: table[sizes[-1]]}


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
    print("\n".join(f"- {line}" for line in _machine(backend)))
    print(
        "\n| case | precision | difference | one core (s) | predicted "
        f"| {backend.name} (s) | predicted | times as fast | |\n" + "| --- " * 9 + "|"
    )
    device = {"backend": backend.name, "device": arguments.device}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xnrg.TruncationWarning)
        cases = _cases(arguments.quick).items()
        passed = [ok for name, case in cases for ok in _compare(name, case, backend, device)]
    table = _suggest(backend, (8, 32) if arguments.quick else (8, 16, 32, 64, 128, 256))
    print(f"\nas an option: eigensolver={table}".replace("inf", 'float("inf")'))
    print(f"{passed.count(True)} passed, {passed.count(False)} failed")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
