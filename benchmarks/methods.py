"""The three methods against each other: python -m benchmarks.methods prints the table."""

from functools import partial

import xnrg
from asv_suite.benchmarks.common import MODEL, N
from asv_suite.benchmarks.derivatives import METHODS, error, options

from .timing import best

if __name__ == "__main__":
    print(
        "| keep | method | gradient | Hessian | error of ∂F | error of ∂²F |\n" + "| --- " * 6 + "|"
    )
    for keep in (500, 2000):
        solve = partial(xnrg.solve, MODEL, N=N, keep=keep)
        works = [
            partial(solve, wrt=["eps", "U", "V"], **options(m, n)) for m in METHODS for n in (1, 2)
        ]
        plain, *times = best(solve, *works, repeat=2)
        print(f"| {keep} | plain solve | {plain:.2f} s | | | |")
        for i, method in enumerate(METHODS):
            costs = " | ".join(f"{t / plain:.1f} ×" for t in times[2 * i : 2 * i + 2])
            errors = " | ".join(f"{error(method, order, keep):.0e}" for order in (1, 2))
            print(
                f"| {keep} | `{method}` | {costs} | {errors} |",
                flush=True,
            )
