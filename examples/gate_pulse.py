"""A gate pulse of 20 steps, found by L-BFGS, that fills a dot sooner than a plain quench."""

import argparse

import numpy as np
from matplotlib import pyplot
from scipy.optimize import minimize

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="four steps and rough settings")
parser.add_argument("--output", default="gate_pulse.png")
arguments = parser.parse_args()

Gamma, count = 0.02, 4 if arguments.quick else 20
model, T, final = xnrg.anderson(eps=Gamma, U=2 * Gamma, Gamma=Gamma), Gamma / 2, -Gamma
target = 1.0  # the occupation at the final gate, by particle-hole symmetry
starts = np.linspace(0, 1 / Gamma, count + 1)
held = np.linspace(0.5, 1.5, 11) / Gamma  # the times at which the dot should be there
rough = {"observe": "n", "Lambda": 3, "z": [0.5, 1.0], "keep": 300}


def protocol(gates: np.ndarray) -> list[tuple[float, dict[str, float]]]:
    """The gates are in units of Γ, and after them the final one holds."""
    return [(t, {"eps": eps}) for t, eps in zip(starts, [*(Gamma * gates), final], strict=True)]


def cost(gates: np.ndarray) -> tuple[float, np.ndarray]:
    wrt = [f"eps@{k}" for k in range(count)]
    run, back = xnrg.pullback(xnrg.evolve, model, protocol(gates), T, t=held, wrt=wrt, **rough)
    miss, jumps = run.expectation - target, np.diff(gates)
    # A small price on jumps keeps the pulse smooth.
    price, slope = 2e-4 * jumps @ jumps, -4e-4 * np.diff(jumps, prepend=0, append=0)
    return (miss**2).sum().item() + price, Gamma * back({"expectation": 2 * miss}).values + slope


limits = {"bounds": [(-5, 5)] * count, "options": {"maxiter": 3 if arguments.quick else 15}}
best = minimize(cost, np.full(count, final / Gamma), jac=True, method="L-BFGS-B", **limits).x

# An optimizer may exploit the errors of its runs, so a finer run must confirm the pulse.
fine = rough if arguments.quick else {"observe": "n", "Lambda": 2.5, "keep": 1000}
figure, (gate, charge) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
t, misses = np.linspace(0, 2, 81) / Gamma, []
for label, steps in {"quench": [(0, {"eps": final})], "pulse": protocol(best)}.items():
    run = xnrg.evolve(model, steps, T, t=t, **fine)
    n, error = run.expectation.values[0], run.expectation_error.values[0]
    misses.append(abs(n[20] - target))
    print(f"{label}: n = {n[20]:.3f} ± {error[20]:.3f} at t = 0.5/Γ, and {n[60]:.3f} at 1.5/Γ")
    edges = [Gamma * start for start, _ in steps] + [2]
    gate.stairs([x["eps"] / Gamma for _, x in steps], edges, baseline=None, label=label)
    charge.plot(t * Gamma, n)
    charge.fill_between(t * Gamma, n - error, n + error, alpha=0.15)
assert misses[1] < misses[0] / 2
charge.axhline(target, color="0.5", linestyle=":")
gate.set(xlabel="time · Γ", ylabel="ε/Γ")
charge.set(xlabel="time · Γ", ylabel="occupation")
gate.legend()
figure.savefig(arguments.output, dpi=90)
