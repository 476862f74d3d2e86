"""What all benchmarks share. With XNRG_BENCH_SMALL=1 every size is its smallest."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import xnrg
from xnrg._baths.chain import build_chain

try:
    from xnrg._sweep import bare
except ImportError:  # release 6435ff3
    from xnrg._run import bare

SMALL = bool(os.environ.get("XNRG_BENCH_SMALL"))
MODEL = xnrg.anderson(-0.14, 0.3, 0.1)
N = 8 if SMALL else 30
BACKENDS = ["numpy", "cupy"]

warnings.simplefilter("ignore", xnrg.TruncationWarning)


def sizes(*values: Any) -> list[Any]:
    return list(values[:1] if SMALL else values)


def forget() -> None:
    """Drop the Wilson chains and the solved bare chains that earlier calls left."""
    bare.recent.clear()
    build_chain.cache_clear()


def needs(name: str) -> None:
    """Skip a benchmark on a release that lacks this public name."""
    if not hasattr(xnrg, name):
        raise NotImplementedError(f"this release has no {name}")  # asv's way to skip


def needs_backend(backend: str) -> None:
    """Skip it where that backend cannot run. Otherwise its libraries are now loaded."""
    try:
        xnrg.solve(MODEL, N=1, backend=backend)
    except ValueError as error:
        raise NotImplementedError(str(error)) from error


class _Timed:
    """The time, on one core or one GPU, of the call that `prepare` returns."""

    number, repeat, rounds, warmup_time = 1, (1, 3, 5.0), 1, 0

    def prepare(self, *parameters: Any) -> Callable[..., object]:
        raise NotImplementedError

    def setup(self, *parameters: Any) -> None:
        self.work = self.prepare(*parameters)
        forget()

    def time_run(self, *_: Any) -> None:
        self.work(workers=1)


class _Measured(_Timed):
    """Its peak memory too."""

    def peakmem_run(self, *_: Any) -> None:
        self.work(workers=1)
