"""DMFT's derivatives and Newton steps, over the plain loop.

python -m benchmarks.dmft
"""

from functools import partial

import xnrg

from .timing import best

T = 1e-4


def adjoint(U: float, name: str) -> None:
    _, back = xnrg.dmft.pullback(U, T, wrt=name)
    back({"double_occupancy": 1})


def main() -> None:
    for U in (2.0, 2.8):
        loop = partial(xnrg.dmft.solve, U, T)
        works = loop, partial(loop, newton=True), partial(loop, wrt="U"), partial(adjoint, U, "U")
        plain, newton, forward, backward = best(*works, repeat=2)
        print(
            f"U = {U}, in loops: Newton {newton / plain:.2f}; after the loop, all derivatives in U "
            f"{forward / plain - 1:.2f}, and the adjoint {backward / plain - 1:.2f}"
        )


if __name__ == "__main__":
    main()
