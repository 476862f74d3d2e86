"""The cost of reverse mode, over plain runs and over finite differences.

python -m benchmarks.reverse
"""

from functools import partial

import numpy as np

import xnrg
from examples import fit_bath

from .timing import seconds

OPTIONS = {"T": 1e-3, "N": 20, "matsubara": 30}


def gradient(model: xnrg.Model) -> None:
    _, back = xnrg.pullback(xnrg.green, model, wrt="table", **OPTIONS)
    back({"G_matsubara": 1, "A": 1})


def main() -> None:
    for count in (40, 200):
        omega = np.linspace(-1, 1, count)
        bath = xnrg.Hybridization(omega, 0.05 + 0.02 * np.sin(3 * omega))
        model = xnrg.anderson(-0.1, 0.3, bath=bath)
        works = partial(xnrg.green, model, **OPTIONS), partial(gradient, model)
        plain, whole = np.min([[seconds(work) for work in works] for _ in range(3)], axis=0)
        print(f"a run and its gradient in {count} values: {whole / plain:.1f} plain runs")
    target = fit_bath.inverse_G(fit_bath.TRUE)
    fast, slow = (seconds(partial(fit_bath.fit, target, x, iterations=3)) for x in (True, False))
    print(f"three steps of the 41-parameter fit: {slow / fast:.1f} times as fast as by differences")


if __name__ == "__main__":
    main()
