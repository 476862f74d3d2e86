"""What errors cost: python -m benchmarks.accuracy [--large]. Each ratio is within one run."""

import argparse
from functools import partial
from typing import Any

import numpy as np

import xnrg

from .timing import best, seconds

GAMMA = 1e-3
KONDO = {"eps": -np.pi * GAMMA, "U": 2 * np.pi * GAMMA, "Gamma": GAMMA}


def by_hand(Lambda: float, shifts: int, keep: int) -> dict[str, Any]:
    return {"Lambda": Lambda, "z": np.arange(1, shifts + 1) / shifts, "keep": keep}


# Each call, with settings found by hand that meet the accuracy.
CASES = {
    "Fermi liquid": (
        partial(xnrg.thermal, xnrg.anderson(**KONDO), T=1.2e-6),
        0.01,
        by_hand(4, 8, 2000),
    ),
    "pseudogap": (
        partial(xnrg.thermal, xnrg.anderson(0, 0, Gamma=0.1, bath=xnrg.Pseudogap(0.25)), T=1e-7),
        0.01,
        by_hand(4, 4, 2000),
    ),
    "transport": (
        partial(xnrg.green, xnrg.anderson(1.5 * GAMMA, 0, Gamma=GAMMA), T=GAMMA / 2, omega=[]),
        0.01,
        by_hand(2.5, 4, 1000),
    ),
}
LARGE = {
    "two channels": (
        partial(xnrg.thermal, xnrg.kondo(0.55, channels=2), T=1e-5),
        0.01,
        by_hand(5, 2, 6000),
    ),
    "two dots": (
        partial(xnrg.green, xnrg.double_dot(**KONDO), T=2.4e-7, omega=[]),
        0.02,
        by_hand(6, 2, 8000),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="the cases with two channels instead")
    large = parser.parse_args().large
    for name, (call, accuracy, settings) in (LARGE if large else CASES).items():
        hand = seconds(partial(call, T_min=call.keywords["T"] / 10, **settings))
        found = seconds(partial(call, accuracy=accuracy))
        print(
            f"{name}: accuracy= takes {found:.0f} s, {found / hand:.1f} times the run by hand",
            flush=True,
        )
    model = xnrg.anderson(-0.15, 0.3, 0.1)
    entries = {
        "solve": xnrg.solve,
        "thermal": partial(xnrg.thermal, T=1e-6),
        "green": partial(xnrg.green, T=1e-6),
    }
    for name, entry in ({} if large else entries).items():
        plain, measured = best(*(partial(entry, model, errors=x) for x in (False, True)))
        print(f"{name}: errors=True takes {measured / plain:.1f} times a plain call")


if __name__ == "__main__":
    main()
