"""One band without its interaction, on the loop's frequencies, and the solver's bath there."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import xarray as xr

import xnrg

from .._checks import warn
from .._types import Keywords, Numbers
from ._peaks import Averages
from ._slopes import Slopes

Guess: TypeAlias = xr.Dataset | str  # what a loop starts from
Findings: TypeAlias = dict[str, Any]  # numbers and arrays of one iteration, by name

# Added to Γ, in units of `width`. In an insulator's gap the chain would end without it.
FLOOR = 1e-7

# The solver's bath ends where Γ falls below this, in the same units. Beyond lie the tails of
# the broadening, with about 0.1% of the weight, which would only lengthen the chain.
_TAIL = 2e-3

SHOWN = 24  # Matsubara frequencies, all of which the sums need anyway
NARROWER = 0.75  # the share of `green`'s own broadening, whose tails would feed back into the bath


class DensityOfStates(Protocol):
    """Any continuous bath is one."""

    @property
    def D(self) -> float: ...

    def density(self, omega: Numbers) -> np.ndarray: ...

    def green(self, z: complex | np.ndarray, derivative: bool = False) -> np.ndarray: ...


@contextmanager
def holding_truncation_warnings() -> Iterator[list[str]]:
    """Collect the solver's warnings of truncation, and pass on the others."""
    held: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield held
    for warning in caught:
        if warning.category is xnrg.TruncationWarning:
            held.append(str(warning.message))
        else:
            warn(warning.message)


def narrow_width(Lambda: float, z: Numbers) -> float:
    """The default broadening of `green`, made `NARROWER`."""
    return min(max(0.6 * math.log(Lambda) / max(np.size(z), 1) ** 0.5, 0.05), 2.0)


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


def matsubara_rule(T: float, top: float) -> tuple[np.ndarray, np.ndarray]:
    """A few indices n, and weights that give T Σ_n Re G(iω_n) over all n ≥ 0 from them."""
    from scipy.interpolate import CubicSpline

    last = max(1e3 * top / T, 1e3)
    far = np.geomspace(24, last, math.ceil(math.log(last / 24) / 0.25))
    n = np.concatenate([np.arange(24), np.rint(far)])
    nu = (2 * n + 1) * np.pi * T
    # From n = 20 on the sum is an integral over ν Re G in ln ν, plus Euler and Maclaurin's term.
    spline = CubicSpline(np.log(nu), np.diag(nu))
    weights = (
        spline.integrate(math.log(40 * np.pi * T), np.log(nu[-1])) + np.where(n == n[-1], nu, 0.0)
    ) / (2 * np.pi)
    weights[:20] += T
    weights[19:21] += np.array([-T, T]) / 24
    return n, weights


@dataclass
class FreeBand:
    """Its energies have the density `dos`. A result has `shown` Matsubara frequencies."""

    dos: DensityOfStates
    U: float
    T: float
    omega: np.ndarray
    options: Keywords
    shown: int = SHOWN
    level: float | None = None  # its mean energy, if that is known

    @cached_property
    def symmetric(self) -> bool:
        x = self.dos.D * np.linspace(0, 1, 2000)[1:-1]
        return bool(np.allclose(self.dos.density(x), self.dos.density(-x), rtol=1e-10, atol=0))

    @cached_property
    def centre(self) -> float:
        """The mean band energy, from g(z) ≈ 1/(z - mean) far from the band."""
        if self.level is not None:
            return 0.0 if self.symmetric else self.level
        z = 1e4j * self.dos.D
        return 0.0 if self.symmetric else float((z - 1 / self.dos.green(z)).real)

    @cached_property
    def excess(self) -> float:
        """By how much the weight of g(z) exceeds 1, as it does where a function is tabulated."""
        z = 1e8j * self.dos.D
        return float((z * self.dos.green(z)).real) - 1

    @cached_property
    def variance(self) -> float:
        """Of the band energy. It is the weight of Δ, whatever Σ is."""
        far = 100j * self.dos.D
        return float((far * self.delta(np.array(self.centre + far))).real)

    @cached_property
    def width(self) -> float:
        """D, or twice the standard deviation of a density whose tails reach further than that."""
        ratio = float(f"{2 * math.sqrt(self.variance) / self.dos.D:.3g}")
        return min(1.0, ratio) * self.dos.D

    @cached_property
    def matsubara(self) -> tuple[np.ndarray, np.ndarray]:
        # At the very lowest T the first frequencies add nothing, and n would outgrow a float.
        n, weights = matsubara_rule(self.T, min(self.omega[-1], 1e12 * self.T))
        every = np.union1d(n, np.arange(self.shown))
        return every, np.bincount(np.searchsorted(every, n), weights, len(every))

    @property
    def frequencies(self) -> np.ndarray:
        return 1j * (2 * self.matsubara[0] + 1) * np.pi * self.T

    def support(self, Gamma: np.ndarray) -> np.ndarray:
        """The mesh without the tails of Γ. Its ends move continuously with Γ."""
        omega, low, high = self.omega, -self.width / 4, self.width / 4
        excess = np.pad(Gamma[1:-1], 1) - min(_TAIL * self.width, 0.02 * Gamma[1:-1].max())
        if (excess > 0).any():
            first, last = np.flatnonzero(excess > 0)[[0, -1]]
            low = min(low, np.interp(0, excess[[first - 1, first]], omega[[first - 1, first]]))
            high = max(high, np.interp(0, excess[[last + 1, last]], omega[[last + 1, last]]))
        return np.concatenate([[low], omega[(omega > low) & (omega < high)], [high]])

    def bath(self, Gamma: np.ndarray) -> "xnrg.Hybridization":
        nodes, values = self.table(Gamma, Gamma)
        return xnrg.Hybridization(nodes, values + FLOOR * self.width)

    def table(self, Gamma: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some `values` on the nodes of the bath that goes with Γ."""
        nodes = self.support(Gamma)
        return nodes, np.interp(nodes, self.omega, values)

    def direction(self, Gamma: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A δΓ for `along`, without the nodes amid zeros."""
        nodes, values = self.table(Gamma, change)
        needed = np.convolve(values != 0, np.ones(3), "same") > 0
        needed[[0, -1]] = True
        return nodes[needed], values[needed]

    def green_options(self, **more: Any) -> Keywords:
        own: Keywords = {"T": self.T, "omega": self.omega, "self_energy": "anchored"}
        return own | {"matsubara": self.matsubara[0]} | self.options | more

    def green(self, model: "xnrg.Model", **more: Any) -> xr.Dataset:
        # Only the last iteration's cut matters, so the loop gives that warning once, at its end.
        with holding_truncation_warnings() as held:
            run = xnrg.green(model, **self.green_options(**more))
        run.attrs |= {"doubt": held[-1]} if held else {}
        return run

    def delta(self, z: np.ndarray) -> np.ndarray:
        return z - 1 / self.dos.green(z) - self.centre

    def slope(self, z: np.ndarray) -> np.ndarray:
        """dΔ/dz."""
        return 1 + self.dos.green(z, derivative=True) / self.dos.green(z) ** 2

    def _averages(self, z: np.ndarray) -> Averages:
        return Averages(self.delta, self.omega, z, self.width, self.variance)

    def close(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """From ζ = ω + μ - Σ: the local G, the Δ that gives it to the impurity, and its Γ."""
        averages = self._averages(z)
        G = 1 / (z - self.centre - averages.sampled)
        return {"G": G, "Delta": averages.sampled, "next": averages.Gamma}

    def slopes(self, z: np.ndarray) -> Slopes:
        """Those of `close`."""
        G = self.dos.green(z, derivative=True)
        return Slopes(G, self.slope(z), *self._averages(z).slopes(self.slope, z))
