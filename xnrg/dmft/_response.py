"""Derivatives of a converged solution, by the implicit function theorem.

The solution obeys Γ = F(Γ, θ), so (1 - ∂F/∂Γ) dΓ/dθ = ∂F/∂θ. GMRES solves this from products
of ∂F/∂Γ with a vector, each of which is one derivative of the impurity solver along a δΓ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import xnrg

from .._checks import warn
from ._lattice import observables
from ._loop import Loop

_TOLERANCE = 1e-3
_MAX_PRODUCTS = 40

Tangent = dict[str, np.ndarray]


def derivatives(
    loop: Loop, wrt: list[str], fixed_filling: bool, tick: Callable[[], object]
) -> Tangent:
    """The "d_" variable of every result, with `wrt` as its last axis."""
    from scipy.sparse.linalg import LinearOperator, gmres

    lattice, Gamma, mu = loop.lattice, loop.found["Gamma"], float(loop.found["mu"])

    def partial(d_mu: float, factor: float = 1.0, **source: Any) -> Tangent:
        run = lattice.impurity(Gamma, mu, **source)
        moved = factor * run[
            [
                name
                for name in run.data_vars
                if str(name).startswith("d_") and "_error" not in str(name)
            ]
        ].isel(wrt=0)
        tick()
        closed = lattice.close_tangent(run.Sigma.values, mu, moved.d_Sigma.values, d_mu)

        def occupations(h: float) -> np.ndarray:
            names = "expectation", "Z", "Sigma_matsubara"
            averages, Z, Sigma = ((run[x] + h * moved[f"d_{x}"]).values for x in names)
            return lattice.occupations(averages, float(Z), Sigma, mu + h * d_mu)

        # The mixing of the two fillings is a smooth formula, so a difference is exact enough.
        h = 1e-6 / max(float(abs(moved.d_expectation).max()), abs(d_mu) / lattice.width, 1e-30)
        return observables(moved, closed, (occupations(h) - occupations(-h)) / (2 * h), "d_")

    def total(d_U: float, d_mu: float) -> Tangent:
        direct = partial(d_mu, -d_mu, wrt="eps") if d_mu else {}
        if d_U:
            direct = {k: v + direct.get(k, 0.0) for k, v in partial(0.0, d_U, wrt="U").items()}
        tried: list[tuple[np.ndarray, Tangent]] = []

        def product(vector: np.ndarray) -> np.ndarray:
            tried.append((vector.copy(), partial(0.0, along=vector)))
            return vector - tried[-1][1]["next"]

        operator = LinearOperator((len(Gamma),) * 2, product, dtype=float)
        solution, failed = gmres(
            operator, direct["next"], rtol=_TOLERANCE, restart=_MAX_PRODUCTS, maxiter=1
        )
        if failed:
            message = "the linearized self-consistency did not converge, so its derivatives are NaN"
            warn(message, xnrg.NumericalWarning)
            return {key: np.nan * value for key, value in direct.items()}
        # GMRES ends by checking its solution, and that product is the one needed here.
        if not (tried and np.array_equal(tried[-1][0], solution)):
            product(solution)
        return {key: value + tried[-1][1][key] for key, value in direct.items()}

    # Symmetry fixes dμ/dU = 1/2 at half filling, even in an insulator, where ∂n/∂μ vanishes.
    moves = {"U": (1.0, 0.5 if fixed_filling and loop.mirrored else 0.0), "mu": (0.0, 1.0)}
    adjust = fixed_filling and not loop.mirrored and "U" in wrt
    found = {
        name: total(*moves[name]) | {"mu": np.array(moves[name][1])}
        for name in (moves if adjust else wrt)
    }
    if adjust:
        shift = -found["U"]["filling"] / found["mu"]["filling"]
        found["U"] = {key: value + shift * found["mu"][key] for key, value in found["U"].items()}
    return {
        f"d_{key}": np.stack([found[name][key] for name in wrt], axis=-1)
        for key in found[wrt[0]]
        if key != "next"
    }
