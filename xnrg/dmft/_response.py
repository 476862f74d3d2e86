"""Derivatives of a converged solution, by the implicit function theorem.

The solution obeys Γ = F(Γ, θ), so (1 - ∂F/∂Γ) dΓ/dθ = ∂F/∂θ. GMRES solves this from products
of ∂F/∂Γ with a vector, each of which is one derivative of the impurity solver along a δΓ.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

import xnrg

from ._lattice import Lattice, observables

_TOLERANCE = 1e-3
_MAX_PRODUCTS = 40

Tangent = dict[str, np.ndarray]


def derivatives(
    lattice: Lattice,
    Gamma: np.ndarray,
    mu: float,
    wrt: list[str],
    fixed_filling: bool,
    tick: Callable[[], Any],
) -> dict[str, Tangent]:
    """The tangents of every result, for each name in `wrt`."""

    def partial(d_mu: float, factor: float = 1.0, **source: Any) -> Tangent:
        run = lattice.impurity(Gamma, mu, **source)
        moved = factor * run[[name for name in run.data_vars if str(name).startswith("d_")]].isel(
            wrt=0
        )
        tick()
        closed = lattice.close_tangent(run.Sigma.values, mu, moved.d_Sigma.values, d_mu)
        return observables(moved, closed, "d_")

    def total(name: str) -> Tangent:
        direct = partial(0.0, wrt="U") if name == "U" else partial(1.0, -1.0, wrt="eps")
        tried: list[tuple[np.ndarray, Tangent]] = []

        def product(vector: np.ndarray) -> np.ndarray:
            tried.append((vector.copy(), partial(0.0, along=vector)))
            return vector + tried[-1][1]["Delta"].imag

        operator = LinearOperator((len(Gamma),) * 2, product, dtype=float)
        solution, failed = gmres(
            operator, -direct["Delta"].imag, rtol=_TOLERANCE, restart=_MAX_PRODUCTS, maxiter=1
        )
        if failed:
            message = f"the linearized self-consistency for {name} did not converge, so its derivatives are NaN"
            warnings.warn(message, xnrg.NumericalWarning, stacklevel=4)
            return {key: np.nan * value for key, value in direct.items()}
        # GMRES ends by checking its solution, and that product is the one needed here.
        if not (tried and np.array_equal(tried[-1][0], solution)):
            product(solution)
        return {key: value + tried[-1][1][key] for key, value in direct.items()}

    found = {name: total(name) for name in dict.fromkeys([*wrt, "mu"] if fixed_filling else wrt)}
    for name, tangent in found.items():
        tangent["mu"] = np.array(float(name == "mu"))
    if fixed_filling and "U" in found:
        shift = -found["U"]["filling"] / found["mu"]["filling"]
        found["U"] = {key: value + shift * found["mu"][key] for key, value in found["U"].items()}
    return {name: found[name] for name in wrt}
