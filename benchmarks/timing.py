"""Timing helpers."""

import math
import time
from collections.abc import Callable

from asv_suite.benchmarks.common import forget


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
