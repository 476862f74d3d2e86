"""The map from one hybridization to the next, and its linearization."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

import xnrg

# Added to Γ, in units of D. In an insulator's gap the chain would end without it.
_FLOOR = 1e-7

# The solver's bath ends where Γ falls below this, in units of D. Beyond lie the tails of the
# broadening, with about 0.1% of the weight. They would turn up as large hoppings some sites down
# the chain, where truncation has begun, and cost several per cent in the results.
_TAIL = 2e-3


def mesh(D: float, reach: float, T: float) -> np.ndarray:
    """Logarithmic around zero and linear across bands centred within ±`reach`.

    The ends lie at a power of two times D, so that nearby couplings share a mesh.
    """
    end = D * 2.0 ** math.ceil(math.log2(2.5 + 1.5 * reach / D))
    fine = T * np.sinh(np.linspace(0, math.asinh(end / T), 20001))
    u = np.arcsinh(fine / T) / 0.08 + np.arcsinh(fine / (2 * D)) / 0.0125
    side = np.interp(np.linspace(0, u[-1], math.ceil(u[-1]) + 1), u, fine)
    side[-1] = end
    return np.concatenate([-side[:0:-1], side])


@dataclass
class Lattice:
    """H = Σ_k ε_k n_k + U Σ_i n_i↑ n_i↓ - μ N, where ε_k has the density `dos`."""

    dos: Any
    U: float
    T: float
    omega: np.ndarray
    options: dict[str, Any]

    @cached_property
    def symmetric(self) -> bool:
        x = self.dos.D * np.linspace(0, 1, 2000)[1:-1]
        return bool(np.allclose(self.dos.density(x), self.dos.density(-x), rtol=1e-10, atol=0))

    @cached_property
    def centre(self) -> float:
        """The mean band energy, from g(z) ≈ 1/(z - mean) far from the band."""
        z = 1e4j * self.dos.D
        return 0.0 if self.symmetric else float((z - 1 / self.dos.green(z)).real)

    def support(self, Gamma: np.ndarray) -> np.ndarray:
        """The mesh without the tails of Γ. Its ends move continuously with Γ."""
        omega, D = self.omega, self.dos.D
        excess = np.pad(Gamma[1:-1], 1) - _TAIL * D
        first, last = np.flatnonzero(excess > 0)[[0, -1]]
        low, high = (
            np.interp(0, excess[[out, i]], omega[[out, i]])
            for out, i in ((first - 1, first), (last + 1, last))
        )
        low, high = min(low, -D / 4), max(high, D / 4)
        return np.concatenate([[low], omega[(omega > low) & (omega < high)], [high]])

    def impurity(
        self, Gamma: np.ndarray, mu: float, along: np.ndarray | None = None, **more: Any
    ) -> xr.Dataset:
        nodes = self.support(Gamma)
        bath = xnrg.Hybridization(nodes, np.interp(nodes, self.omega, Gamma) + _FLOOR * self.dos.D)
        if along is not None:
            more["along"] = nodes, np.interp(nodes, self.omega, along)
        model = xnrg.anderson(eps=self.centre - mu, U=self.U, bath=bath)
        observe = ["n", "double_occupancy"]
        run = xnrg.green(model, T=self.T, omega=self.omega, observe=observe, **self.options | more)
        return run.sel(spin="up")

    def _argument(self, Sigma: np.ndarray, mu: float) -> np.ndarray:
        return self.omega + mu - Sigma.real + 1j * np.maximum(-Sigma.imag, 1e-12 * self.dos.D)

    def close(self, Sigma: np.ndarray, mu: float) -> dict[str, np.ndarray]:
        """The lattice's local G, and the hybridization that gives it to the impurity."""
        z = self._argument(Sigma, mu)
        G = self.dos.green(z)
        return {"G": G, "Delta": z - 1 / G - self.centre}

    def close_tangent(
        self, Sigma: np.ndarray, mu: float, d_Sigma: np.ndarray, d_mu: float
    ) -> dict[str, np.ndarray]:
        z, dz = self._argument(Sigma, mu), d_mu - d_Sigma
        d_G = self.dos.green(z, derivative=True) * dz
        return {"G": d_G, "Delta": dz + d_G / self.dos.green(z) ** 2}


def observables(
    impurity: xr.Dataset, closed: dict[str, np.ndarray], prefix: str = ""
) -> dict[str, np.ndarray]:
    """The results of one iteration, or with the prefix "d_" their tangents."""
    filling, double = impurity[prefix + "expectation"].values
    return {
        "A": -closed["G"].imag / np.pi,
        **closed,
        "Sigma": impurity[prefix + "Sigma"].values,
        "filling": filling,
        "double_occupancy": double,
        "Z": impurity[prefix + "Z"].values,
    }
