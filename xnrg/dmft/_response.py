"""Derivatives of a converged solution, by the implicit function theorem.

The solution obeys Γ = F(Γ, θ), so (1 - ∂F/∂Γ) dΓ/dθ = ∂F/∂θ. GMRES solves this from products
of ∂F/∂Γ with a vector, each of which is one derivative of the impurity solver along a δΓ.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

import xnrg

from .._checks import warn
from ._bands import Bands, Solved
from ._bands_loop import BandsLoop
from ._lattice import observables
from ._loop import Loop

_TOLERANCE = 1e-3
_MAX_PRODUCTS = 40

Tangent = dict[str, np.ndarray]


class _OneBand:
    """Tangents of one iteration's results, at the solution."""

    def __init__(self, loop: Loop) -> None:
        self.lattice, self.Gamma, self.mu = (
            loop.lattice,
            loop.found["Gamma"],
            float(loop.found["mu"]),
        )
        self.half_filling_slopes = {"U": 0.5}

    def _tangent(self, d_mu: float, factor: float = 1.0, **source: Any) -> Tangent:
        lattice, mu = self.lattice, self.mu
        run = lattice.impurity(self.Gamma, mu, **source)
        names = [str(name) for name in run.data_vars]
        moved = factor * run[[x for x in names if x.startswith("d_") and "_error" not in x]]
        moved = moved.isel(wrt=0)
        closed = lattice.close_tangent(run.Sigma.values, mu, moved.d_Sigma.values, d_mu)

        def occupations(h: float) -> np.ndarray:
            names = "expectation", "Z", "Sigma_matsubara"
            averages, Z, Sigma = ((run[x] + h * moved[f"d_{x}"]).values for x in names)
            return lattice.occupations(averages, float(Z), Sigma, mu + h * d_mu)

        # The mixing of the two fillings is a smooth formula, so a difference is exact enough.
        h = 1e-6 / max(float(abs(moved.d_expectation).max()), abs(d_mu) / lattice.width, 1e-30)
        return observables(moved, closed, (occupations(h) - occupations(-h)) / (2 * h), "d_")

    def direct(self, name: str) -> Tangent:
        """As a coupling changes, and Γ stays."""
        return self._tangent(1.0, -1.0, wrt="eps") if name == "mu" else self._tangent(0.0, wrt=name)

    def along(self, change: np.ndarray, name: str) -> Tangent:
        """As Γ changes, in a way that the coupling `name` can bring about."""
        return self._tangent(0.0, along=change)


class _SeveralBands:
    """The solver's tangents are exact. The lattice sums are cheap and smooth, and differenced."""

    def __init__(self, loop: BandsLoop) -> None:
        self.bands, self.Gamma, self.mu = loop.bands, loop.found["Gamma"], float(loop.found["mu"])
        self.half_filling_slopes = {"B": 0.0, **loop.bands.interaction.slopes}

    def _tangent(self, bands: Bands, runs: list[xr.Dataset], name: str, size: float) -> Tangent:
        solved, moved = bands.read(runs), bands.read(runs, "d_{}")

        def closed(h: float) -> Tangent:
            there = Solved(*(x + h * dx for x, dx in zip(solved, moved, strict=True)))
            fields = {k: getattr(bands, k) + h for k in ("B", "crystal_field") if k == name}
            return replace(bands, **fields).close(there, self.mu + h if name == "mu" else self.mu)

        h = 1e-7 * bands.lattices[0].width / size
        above, below = closed(h), closed(-h)
        return {key: (above[key] - below[key]) / (2 * h) for key in above}

    def direct(self, name: str) -> Tangent:
        bands = replace(self.bands, moving=frozenset([name]))
        return self._tangent(bands, bands.impurities(self.Gamma, self.mu, wrt=name), name, 1.0)

    def along(self, change: np.ndarray, name: str) -> Tangent:
        bands = replace(self.bands, moving=frozenset([name]))
        runs = bands.impurities(self.Gamma, self.mu, along=bands.constrained(change))
        return self._tangent(bands, runs, "", max(np.abs(change).max(), 1e-30))


def _total(direct: Tangent, along: Callable[[np.ndarray], Tangent]) -> Tangent:
    """The `direct` change, with that which the change of Γ adds."""
    from scipy.sparse.linalg import LinearOperator, gmres

    shape, source = direct["next"].shape, direct["next"].ravel()
    tried: list[tuple[np.ndarray, Tangent]] = []

    def product(vector: np.ndarray) -> np.ndarray:
        tried.append((vector.copy(), along(vector.reshape(shape))))
        return vector - tried[-1][1]["next"].ravel()

    operator = LinearOperator((len(source),) * 2, product, dtype=float)
    solution, failed = gmres(operator, source, rtol=_TOLERANCE, restart=_MAX_PRODUCTS, maxiter=1)
    if failed:
        message = "the linearized self-consistency did not converge, so its derivatives are NaN"
        warn(message, xnrg.NumericalWarning)
        return {key: np.nan * value for key, value in direct.items()}
    # GMRES ends by checking its solution, and that product is the one needed here.
    if not (tried and np.array_equal(tried[-1][0], solution)):
        product(solution)
    return _sum(direct, tried[-1][1])


def _sum(first: Tangent, second: Tangent, factor: float = 1.0) -> Tangent:
    return {key: value + factor * second[key] for key, value in first.items()}


def derivatives(
    loop: Loop, wrt: list[str], fixed_filling: bool, tick: Callable[[], object]
) -> Tangent:
    """The "d_" variable of every result, with `wrt` as its last axis."""
    linear = _SeveralBands(loop) if isinstance(loop, BandsLoop) else _OneBand(loop)
    direct = cache(linear.direct)

    def along(name: str, change: np.ndarray) -> Tangent:
        tick()
        return linear.along(change, name)

    @cache
    def total(name: str, d_mu: float) -> Tangent:
        moved = _sum(direct(name), direct("mu"), d_mu) if d_mu else direct(name)
        return _total(moved, partial(along, name)) | {"mu": np.array(1.0 if name == "mu" else d_mu)}

    found = []
    for name in wrt:
        if name == "mu" or not fixed_filling:
            found.append(total(name, 0.0))
        elif loop.mirrored and name in linear.half_filling_slopes:
            # Symmetry fixes dμ at half filling, even in an insulator, where ∂n/∂μ vanishes.
            found.append(total(name, linear.half_filling_slopes[name]))
        else:
            own, by_mu = total(name, 0.0), total("mu", 0.0)
            found.append(_sum(own, by_mu, float(-own["filling"] / by_mu["filling"])))
    return {f"d_{k}": np.stack([x[k] for x in found], axis=-1) for k in found[0] if k != "next"}
