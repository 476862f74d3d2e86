"""The bubble of one spin and one band, from ζ = ω + μ - Σ on each of two sublattices.

    σ(Ω) = π ∫dε Φ(ε) ∫dω A(ε, ω) A(ε, ω + Ω) (f(ω) - f(ω + Ω)) / Ω

The transport function obeys Φ' = -(ε - mean) ρ, as the f-sum rule demands. With Néel order A is
a 2 × 2 matrix, and the product is Tr(v A v A')/2 with v = σ_x. Without order the two ζ are equal.

Within a band A(ε, ω) may be too narrow for any mesh, so the integral over ε is done in closed form,
from F(z) = ∫ Φ dε / (z - ε). That form is a difference of terms of order 1. Where both frequencies
lie in a gap it would be rounding noise, but there A is smooth in ε, and is summed over a mesh.
"""

import math
from typing import NamedTuple

import numpy as np

import xnrg

from ._free_band import FreeBand
from ._peaks import node_areas

_NODES = 400  # of the table of Φ
_GRADING = 0.15  # the step in ln |ω - ω₀| of the nodes around a sharp feature at ω₀
_FINEST_EDGE = 1e-5  # of a cell: how far the nodes approach an edge of the ordered gap
_FINEST_PEAK = 1e-13  # the same for the resonance between the two ordered bands
_NEAR = 0.01  # between two arguments this close, relatively, F is taken as a parabola
_IN_GAP = 4.0  # how many of its own widths a frequency lies from the band, to count as in a gap


class Propagator(NamedTuple):
    """G(ε, ω) on some frequencies. Its poles lie at ε = ±s."""

    s: np.ndarray  # √(ζ_A ζ_B)
    r: np.ndarray  # √(ζ_A/ζ_B)
    F: np.ndarray  # F(s)
    slope: np.ndarray  # -F'(s)

    def advanced(self) -> "Propagator":
        return Propagator(*np.conj(self))

    def other_band(self) -> "Propagator":
        """The same G, written in -s. F is odd, as order needs an even density of states."""
        return Propagator(-self.s, -self.r, -self.F, self.slope)


def _within_a_band(first: Propagator, second: Propagator, near: float = 0.0) -> np.ndarray:
    """∫ Φ dε / ((s - ε)(s' - ε)), times the coherence factor of the two."""
    apart = first.s - second.s
    close = (np.abs(apart) <= near * np.abs(first.s)) & (first.s.imag * second.s.imag > 0)
    quotient = (second.F - first.F) / np.where(close, 1.0, apart)
    coherence = (first.r + second.r) ** 2 / (4 * first.r * second.r)
    return coherence * np.where(close, (first.slope + second.slope) / 2, quotient)


def _around_zeros(x: np.ndarray, values: np.ndarray, finest: float) -> np.ndarray:
    """The nodes `x`, with more wherever the real part of `values` passes through zero.

    They resolve the peak of 1/values, down to the share `finest` of a cell.
    """
    nodes = [x]
    for j in np.flatnonzero((values.real[:-1] < 0) != (values.real[1:] < 0)):
        cell, rise = x[j + 1] - x[j], values[j + 1] - values[j]
        place = -values[j].real / rise.real
        width = cell * max(abs((values[j] + place * rise).imag / rise.real), finest)
        reach = np.diff(x[max(j - 2, 0) : j + 4]).max() / _GRADING
        steps = np.arange(0.5, math.asinh(reach / width) / _GRADING)
        offsets = width * np.sinh(_GRADING * steps)
        nodes += [x[j] + place * cell - offsets, x[j] + place * cell + offsets]
    return np.unique(np.clip(np.concatenate(nodes), x[0], x[-1]))


class Cells(NamedTuple):
    """The cell of a mesh that each frequency lies in, and how far through it."""

    number: np.ndarray
    place: np.ndarray


def cells_of(omega: np.ndarray, x: np.ndarray) -> Cells:
    place = np.interp(x, omega, np.arange(len(omega)))
    cell = np.minimum(place.astype(int), len(omega) - 2)
    return Cells(cell, place - cell)


def _between(table: np.ndarray, first: Cells, second: Cells) -> np.ndarray:
    (i, a), (j, b) = first, second
    found = (1 - a) * ((1 - b) * table[i, j] + b * table[i, j + 1])
    return found + a * ((1 - b) * table[i + 1, j] + b * table[i + 1, j + 1])


def _nodes_of_both(omega: np.ndarray, Omega: float) -> np.ndarray:
    return np.unique(np.clip(np.append(omega, omega - Omega), omega[0], omega[-1] - Omega))


def _window(nodes: np.ndarray, T: float, Omega: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights for π ∫dω (f(ω) - f(ω + Ω))/Ω."""
    from scipy.special import expit

    if Omega == 0:
        return nodes, np.pi * node_areas(nodes) * expit(nodes / T) * expit(-nodes / T) / T
    x = (nodes[1:] + nodes[:-1]) / 2
    window = expit(-x / T) * expit((x + Omega) / T) * -np.expm1(-Omega / T) / Omega
    return x[window > 0], np.pi * (np.diff(nodes) * window)[window > 0]


def over_window(band: FreeBand, omega: np.ndarray, table: np.ndarray, Omega: float) -> float:
    """The conductivity from a smooth table of A(ω) A(ω'), on some frequencies `omega`."""
    x, weights = _window(_nodes_of_both(band.omega, Omega), band.T, Omega)
    return float(weights @ _between(table, cells_of(omega, x), cells_of(omega, x + Omega)))


class Bubble:
    """Without a `Phi`, it takes the one that goes with the band's density of states."""

    def __init__(
        self,
        band: FreeBand,
        own: np.ndarray,
        other: np.ndarray,
        Phi: "xnrg.Hybridization | None" = None,
    ) -> None:
        self.T, self.omega, D = band.T, band.omega, (Phi or band.dos).D
        self.ordered = not np.array_equal(own, other)
        if self.ordered:  # G has an inverse square root where either ζ vanishes
            edges = [_around_zeros(band.omega, zeta, _FINEST_EDGE) for zeta in (own, other)]
            self.omega = np.union1d(*edges)
            own, other = (np.interp(self.omega, band.omega, zeta) for zeta in (own, other))

        roots = np.sqrt([own, other])
        s = roots[0] * roots[1]
        s = s.real + 1j * np.maximum(s.imag, 1e-12 * D)
        if Phi is None:
            Phi, slope = _transport_function(band), (s - band.centre) * band.dos.green(s) - 1
        else:
            slope = -np.trapezoid(Phi.Gamma, Phi.omega) * Phi.green(s, True)
        F = np.trapezoid(Phi.Gamma, Phi.omega) * Phi.green(s)
        self.on_mesh = Propagator(s, roots[0] / roots[1], F, slope)

        in_gap = _share_in_gap(own, other, D)
        self.cell_in_gap = np.minimum(in_gap[:-1], in_gap[1:])
        self.summed = _summed_products(Phi, own, other if self.ordered else None)

    def conductivity(self, Omega: float) -> float:
        nodes = _nodes_of_both(self.omega, Omega)
        if self.ordered and Omega and len(nodes) > 1:
            detuning = self._propagator(nodes).s + self._propagator(nodes + Omega).s
            nodes = _around_zeros(nodes, detuning, _FINEST_PEAK)
        x, weights = _window(nodes, self.T, Omega)
        return max(float(weights @ self._product(x, Omega)), 0.0)

    def _propagator(self, x: np.ndarray) -> Propagator:
        return Propagator(*(np.interp(x, self.omega, row) for row in self.on_mesh))

    def _product(self, x: np.ndarray, Omega: float) -> np.ndarray:
        """∫ Φ dε A(ε, x) A(ε, x + Ω)."""
        lower, upper = self._propagator(x), self._propagator(x + Omega)
        difference = self._closed(lower, upper.advanced()) - self._closed(lower, upper)
        found = difference.real / (2 * np.pi**2)
        first, second = cells_of(self.omega, x), cells_of(self.omega, x + Omega)
        share = self.cell_in_gap[first.number] * self.cell_in_gap[second.number]
        return (1 - share) * found + share * _between(self.summed, first, second)

    def _closed(self, first: Propagator, second: Propagator) -> np.ndarray:
        """∫ Φ dε Tr(v G v G')/2."""
        found = _within_a_band(first, second)
        return found + _within_a_band(first, second.other_band(), _NEAR) if self.ordered else found


def _share_in_gap(own: np.ndarray, other: np.ndarray, D: float) -> np.ndarray:
    """0 where the pole in ε² lies on the band, from 0 to D², and 1 where it is far from it.

    The share rises gradually, so that differences in ζ give derivatives.
    """
    square = own * other
    distance = np.maximum(-square.real, square.real - D**2)
    width = np.abs(square.imag) + own.imag * other.imag
    return np.clip(distance / width - _IN_GAP, 0.0, 1.0)


def _summed_products(
    Phi: "xnrg.Hybridization", own: np.ndarray, other: np.ndarray | None
) -> np.ndarray:
    """[ω, ω']: ∫ Φ dε A(ε, ω) A(ε, ω') as a sum, which holds where both lie in a gap."""
    # The mesh is logarithmic towards the centre of the band and its ends, where gaps begin.
    t, step = np.linspace(-16, 12, 81, retstep=True)
    half = 1 / (1 + np.exp(-t))
    eps = Phi.D * np.append(-half, half)
    weights = np.interp(eps, Phi.omega, Phi.Gamma, 0, 0) * np.abs(eps) * np.tile(1 - half, 2) * step
    if other is None:
        A = -(1 / (own[:, None] - eps)).imag / np.pi
        return (A * weights) @ A.T
    poles = -1 / (np.pi * ((own * other)[:, None] - eps**2))
    A_AA, A_BB, A_AB = (other[:, None] * poles).imag, (own[:, None] * poles).imag, eps * poles.imag
    crossed = (A_AA * weights) @ A_BB.T
    return (crossed + crossed.T) / 2 + (A_AB * weights) @ A_AB.T


def _transport_function(band: FreeBand) -> "xnrg.Hybridization":
    """Φ, as a table."""
    fine = band.dos.D * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 16 * _NODES + 1))
    middle = (fine[1:] + fine[:-1]) / 2
    slopes = -(middle - band.centre) * band.dos.density(middle)
    Phi = np.append(0.0, np.cumsum(slopes * np.diff(fine)))
    Phi -= Phi[-1] * np.linspace(0, 1, len(Phi))
    return xnrg.Hybridization(fine[::16], Phi[::16], clip=True)
