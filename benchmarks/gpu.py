"""What a GPU would be asked to do, and an estimate of its time: python -m benchmarks.gpu.

The calls are counted in settled steps, on a namespace that xnrg takes for a foreign library. The
estimate applies the constants of `xnrg._sweep.cost` to them. It is not a measurement.
Times are milliseconds a step. The host's time comes on top of the device's.
"""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import xnrg
from xnrg import selftest
from xnrg._sweep.cost import GPU, Machine

from .counting import Call, Counting
from .timing import best

MODEL, WRT = xnrg.anderson(-0.14, 0.3, 0.1), ["eps", "U", "V"]
SHORT, LONG = 8, 12  # the difference of two runs leaves out the first steps, and those near T


def line(points: int) -> xnrg.Model:
    return MODEL.replace(eps=np.linspace(-0.29, -0.01, points))


def pulled_back(model: xnrg.Model, **options: Any) -> None:
    """The run, and then its gradient."""
    xnrg.pullback(xnrg.green, model, **options)[1]({"A": 1})


CASES = {
    "`solve`, `keep=1000`, one derivative": (xnrg.solve, MODEL, {"keep": 1000, "wrt": "eps"}),
    "the same, three derivatives": (xnrg.solve, MODEL, {"keep": 1000, "wrt": WRT}),
    "`green`, `keep=1000`": (xnrg.green, MODEL, {"keep": 1000}),
    "the same, one derivative": (xnrg.green, MODEL, {"keep": 1000, "wrt": "U"}),
    "the same by `pullback`": (pulled_back, MODEL, {"keep": 1000, "wrt": "U"}),
    "64 points, `keep=500`": (xnrg.solve, line(64), {"keep": 500, "wrt": WRT[:2]}),
    "1024 points, `keep=64`": (xnrg.solve, line(1024), {"keep": 64, "wrt": WRT[:2]}),
    "one point, `keep=8000`": (xnrg.solve, MODEL, {"keep": 8000}),
}


def device_seconds(calls: list[Call], gpu: Machine, shrink: float) -> float:
    """Nothing overlaps. Arrays are counted in double precision, and `shrink` in single."""
    total = 0.0
    for call in calls:
        total += (1 + call.copies) * gpu.call + shrink * call.bytes * gpu.byte
        total += 2 * call.size * call.inner * gpu.flop
        if call.name == "eigh":
            total += gpu.eigensolver(call.shape[-1], call.shape[0])
    return total


@dataclass
class Counts:
    calls: float
    launches: float
    eigensolves: float
    padded: float
    host: float
    double: float
    single: float


def counted(run: Any) -> Counts:
    """`host` is the time that is spent outside the array library."""
    xp, start = Counting(), time.perf_counter()
    run(backend=xp, chunk=2048)
    host, solves = (
        time.perf_counter() - start - xp.seconds,
        [c for c in xp.calls if c.name == "eigh"],
    )
    return Counts(
        sum(call.name != "hidden copy" for call in xp.calls),
        sum(1 + call.copies for call in xp.calls),
        len(solves),
        sum(call.size * call.shape[-1] for call in solves),
        host,
        device_seconds(xp.calls, GPU["double"], 1.0),
        device_seconds(xp.calls, GPU["single"], 0.5),
    )


def row(name: str, call: Any, model: xnrg.Model, options: dict[str, Any]) -> str:
    cases = [
        selftest.Case(call, model, options | {"N": N} | own)
        for N in (SHORT, LONG)
        for own in [{"T": 3.0 ** (2 - N / 2)} if call is not xnrg.solve else {}]
    ]
    runs = [partial(call, model, **case.options) for case in cases]
    repeat = 5 if options["keep"] == 1000 else 1
    cores = best(*(partial(run, workers=1) for run in runs), repeat=repeat)
    short, long = (
        vars(min((counted(run) for _ in range(repeat)), key=lambda x: x.host)) for run in runs
    )
    step = Counts(**{k: (long[k] - short[k]) / (LONG - SHORT) for k in long})
    plain = counted(partial(runs[0], eigensolver={})).padded
    core, gpu = (
        (cores[1] - cores[0]) / (LONG - SHORT),
        np.array([step.double, step.single]),
    )
    # The cost of a backward run is predicted as that of one source going forward.
    costs = [
        (x._replace(call=xnrg.green) if call is pulled_back else x).cost("double") for x in cases
    ]
    before = [[cost.on_one_core(), cost.on_gpu()] for cost in costs]
    predicted = 1e3 * np.diff(before, axis=0)[0] / (LONG - SHORT)
    cells = [
        *(f"{x:.0f}" for x in (step.calls, step.launches, step.eigensolves)),
        f"{short['padded'] / plain:.1f}",
        *(f"{1e3 * x:.0f}" for x in (core, step.host, *gpu)),
        "{:.0f}, {:.0f}".format(*predicted),
    ]
    return f"| {name} | " + " | ".join(cells) + " |"


if __name__ == "__main__":
    print(
        "| work | array calls | launches | eigensolver calls | padded work | one core | host "
        "| device, double | device, single | predicted: core, GPU |\n" + "| --- " * 10 + "|"
    )
    for name, case in CASES.items():
        print(row(name, *case), flush=True)
