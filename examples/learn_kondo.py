"""Learn the Kondo J whose low-temperature entropy matches an Anderson model's."""

import numpy as np

import xnrg

U, Gamma = 0.5, 0.025
OPTIONS = {"N": 32, "keep": 500}

anderson = xnrg.solve(xnrg.anderson(-U / 2, U, Gamma=Gamma), **OPTIONS)
low = anderson.temperature < 1e-3  # far below U, where charge fluctuations are frozen
J = schrieffer_wolff = 16 * Gamma / (np.pi * U)

for step in range(20):  # Gauss-Newton
    kondo = xnrg.solve(xnrg.kondo(J), wrt="J", **OPTIONS)
    miss = (kondo.entropy_imp - anderson.entropy_imp)[low]
    slope = kondo.d_entropy.sel(wrt="J")[low]
    print(f"step {step}: J = {J:.6f}, largest miss in S_imp = {float(abs(miss).max()):.1e}")
    change = -float((slope * miss).sum() / (slope**2).sum())
    J += np.clip(change, -0.02, 0.02)
    if abs(change) < 1e-6:
        break

print(f"learned J = {J:.5f}; Schrieffer-Wolff gives {schrieffer_wolff:.5f}")
assert abs(miss).max() < 5e-3
