"""Transport, a step and critical points: python -m benchmarks.experiments [--only ...]."""

import argparse
import math
import time
from collections.abc import Iterator

import numpy as np

import xnrg

from .devices import dot, golden_rule

LR = ("L", "R")


def sweep() -> Iterator[str]:
    """A gate sweep of 100 points through both Coulomb peaks, between unequal leads."""
    model = dot(np.linspace(-0.15, 0.05, 100), 0.1, 0.007, 0.003)
    began = time.monotonic()
    run = xnrg.transport(model, 1e-3, between=LR, accuracy={"conductance": 0.02})
    worst = float((run.conductance_error / run.conductance.clip(min=0.01)).max())
    yield f"{time.monotonic() - began:.0f} s, with errors up to {worst:.1%}"


def series() -> Iterator[str]:
    """One point of two interacting dots in series."""
    model = xnrg.double_dot(-0.01, 0.05, Gamma=0.01, t=0.005)
    began = time.monotonic()
    run = xnrg.transport(model, 1e-4, between=("f1", "f2"), accuracy={"conductance": 0.03})
    value, error = run.conductance.item(), run.conductance_error.item()
    yield f"{time.monotonic() - began:.0f} s, for {value:.4f} ± {error:.4f}"


def step() -> Iterator[str]:
    """The largest error of a step at 20 T over its height, by each kernel."""
    S, f, T = xnrg.Spin("S", 1), xnrg.Channel("f"), 1e-4
    model = xnrg.Model(J=(0.002, xnrg.exchange(S, f)), D=(20 * T, S.Sz * S.Sz))
    bias, tip = T * np.linspace(0, 60, 61), xnrg.spin_tip(S, f)["up"]
    for count, broadening in ((4, None), (8, None), (4, "adaptive")):
        began, z = time.monotonic(), np.arange(1, count + 1) / count
        run = xnrg.tunneling(model, T, bias=bias, tip=tip, z=z, broadening=broadening, workers=1)
        error = np.abs(run.dI_dV.values - golden_rule(bias, 20 * T, T)).max()
        yield f"{count} z, broadening={broadening}: {error:.1%} in {time.monotonic() - began:.1f} s"


def critical() -> Iterator[str]:
    """The runs of one search to 1e-6 of the interval. Both counts include the two ends."""
    tilted = xnrg.Band(lambda x: np.abs(x) ** 0.6 * (1 + 0.5 * x))
    cases = {
        "pseudogap Kondo": (xnrg.kondo(1, bath=xnrg.Pseudogap(0.3)), "J", (0.2, 2)),
        "pseudogap Anderson": (
            xnrg.anderson(-0.25, 0.5, Gamma=1, bath=xnrg.Pseudogap(0.2)),
            "Gamma",
            (0.01, 0.5),
        ),
        "free level": (xnrg.anderson(0, 0, Gamma=0.1, bath=tilted), "eps", (-0.05, 0.1)),
        "two channels": (xnrg.kondo(0.7, channels=2, asymmetry=0), "asymmetry", (-0.03, 0.1)),
    }
    for name, given in cases.items():
        run = xnrg.critical_point(*given, z=1, keep=2000 if name == "two channels" else 400)
        yield f"{name}: {run.runs.item()} runs, against {2 + math.ceil(math.log2(1e6))}"


def intervals() -> Iterator[str]:
    """The same for seeded pseudogaps and intervals, of three kinds."""
    runs = []
    for index in range(18):
        uniform = np.random.default_rng([2026, index]).uniform
        r = uniform(0.2, 0.42)
        bath, steeper = xnrg.Pseudogap(r), xnrg.Pseudogap(r + 0.3)
        model, coupling, ends = [
            (xnrg.kondo(1, bath=bath), "J", uniform([0.05, 1.5], [0.3, 3])),
            (xnrg.anderson(-0.25, 0.5, 1, bath=bath), "V", uniform([0.05, 0.9], [0.15, 1.2])),
            (
                xnrg.anderson(0, 0.5, 0.15, bath=steeper),
                "eps",
                uniform([-0.25, 0.02], [-0.15, 0.2]),
            ),
        ][index % 3]
        runs.append(xnrg.critical_point(model, coupling, ends, z=1, keep=200).runs.item())
    yield f"{min(runs)} to {max(runs)} runs, and {np.mean(runs):.1f} on average"


def main() -> None:
    cases = {x.__name__: x for x in (sweep, series, step, critical, intervals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    for name in parser.parse_args().only:
        for line in cases[name]():
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
