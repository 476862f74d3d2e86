"""What evolution and its gradient cost: taskset -c 0 python -m benchmarks.real_time."""

from functools import partial
from typing import Any

import numpy as np

import xnrg

from .timing import best

MODEL, T = xnrg.anderson(-0.03, 0.1, Gamma=0.02), 1e-3
SETTINGS: dict[str, Any] = {"Lambda": 2.5, "z": [0.5, 1.0], "keep": 600, "N": 22, "workers": 1}


def pulse(count: int) -> list[tuple[float, dict[str, float]]]:
    return xnrg.staircase(
        np.arange(count) * 100 / count, eps=lambda t: -0.03 + 0.04 * np.sin(t / 30)
    )


def evolve(protocol: Any, t: Any) -> object:
    return xnrg.evolve(MODEL, protocol, T, t=t, observe="n", **SETTINGS)


def gradient(count: int) -> object:
    own = {"t": 100, "observe": "n", "wrt": [f"eps@{k}" for k in range(count)], **SETTINGS}
    return xnrg.pullback(xnrg.evolve, MODEL, pulse(count), T, **own)[1]({"expectation": 1.0})


def main() -> None:
    quench = partial(evolve, {"eps": 0.01}, np.linspace(0, 200, 200))
    green, once = best(partial(xnrg.green, MODEL, T=T, **SETTINGS), quench)
    print(f"a quench at 200 times: {once:.1f} s, or {once / green:.1f} runs of green")
    works = partial(evolve, pulse(10), 100), partial(evolve, pulse(20), 100), partial(gradient, 20)
    ten, twenty, back = best(*works, repeat=2)
    print(f"20 steps: {twenty:.1f} s, or {twenty / ten:.1f} times as long as 10")
    print(f"their run and gradient: {back:.1f} s, or {back / twenty:.1f} evolutions")


if __name__ == "__main__":
    main()
