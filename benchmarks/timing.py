"""Timing helpers."""

import math
import time
import warnings
from collections.abc import Callable

import xnrg
from xnrg._baths.chain import build_chain

try:
    from xnrg._sweep import bare
except ImportError:  # `benchmarks.release` runs this with earlier commits too
    from xnrg._run import bare

warnings.simplefilter("ignore", xnrg.TruncationWarning)


def forget() -> None:
    """Drop the Wilson chains and the solved bare chains that earlier calls left."""
    bare.recent.clear()
    build_chain.cache_clear()


def seconds(work: Callable[[], object]) -> float:
    forget()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best(*works: Callable[[], object], repeat: int = 3) -> list[float]:
    """The shortest time of each, run in turn so that a drift of the machine hits all alike."""
    times = [math.inf] * len(works)
    for _ in range(repeat):
        times = [min(known, seconds(work)) for known, work in zip(times, works, strict=True)]
    return times
