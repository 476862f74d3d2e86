"""The conductivity of a `Lattice`, from the velocities of its H(k).

    σ_α(Ω) = (π/V) ∫dω (f(ω) - f(ω + Ω))/Ω  mean over k of Tr v_α A(k, ω) v_α A(k, ω + Ω)

A Drude peak may be far narrower than any mesh of k resolves. So the part within each band is done
in closed form, by `Bubble`, for classes of states that have about the same damping. What that
leaves out, such as the transitions between bands, is a sum over a mesh of smeared spectra.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._bands import Bands
from ._bubble import Bubble, over_window
from ._k_sum import POLES, RESIDUES, SMEARING, invert, widths_on
from ._sums import Arguments, SeparateBands
from ._tetrahedra import Tetrahedra, eigenstates, unsmoothed
from ._tight_binding import Sizes, TightBinding

_OFFSET = 0.37  # of the mesh
_MOST_SMEARED = 36_000  # points in k times the square of the orbitals, for the smeared sum
_WEAKEST = 0.01  # the damping of the last class, over that of the first
_FARTHEST = 3  # widths: the most of Re Σ(0) that the bands take in, as it may have a pole
_PER_WIDTH = 8  # frequencies and energies within η


@dataclass
class BlochStates:
    """The bands of a block on a mesh. Arrays are [k₁, k₂, k₃, ...]."""

    block: TightBinding
    sizes: Sizes
    factors: np.ndarray | float

    def __post_init__(self) -> None:
        self.H = self._on_mesh(self.block.H)
        self.energies, self.vectors = eigenstates(self.H)
        self.velocities = {
            a: self._on_mesh(x) for a, x in enumerate(self.block.currents) if x.any()
        }
        self.squares = {a: self.averages(v) ** 2 for a, v in self.velocities.items()}

    def _on_mesh(self, H: np.ndarray) -> np.ndarray:
        return self.block.on_mesh(self.factors * H, self.sizes, _OFFSET)

    def averages(self, matrix: np.ndarray) -> np.ndarray:
        return np.sum(self.vectors.conj() * (matrix @ self.vectors), axis=-2).real

    @cached_property
    def tetrahedra(self) -> Tetrahedra:
        return Tetrahedra(self.energies)


class Classes(NamedTuple):
    """States belong to the two `dampings` beside their own. `zeta` is [class, ω]."""

    scattering: np.ndarray  # the matrix Im ζ(0)
    dampings: np.ndarray
    zeta: np.ndarray

    def shares(self, states: BlochStates) -> Iterator[np.ndarray]:
        own = states.averages(self.scattering)
        return (np.interp(own, self.dampings, unit) for unit in np.eye(len(self.dampings)))


def _classes(states: BlochStates, matrices: np.ndarray, count: int, window: float) -> Classes:
    """A class's ζ is the mean over its states near the Fermi level, which carry the current."""
    zero = matrices[len(matrices) // 2]
    scattering = (zero - zero.conj().T) / 2j
    dampings = states.averages(scattering)
    low, high = max(dampings.min(), _WEAKEST * dampings.max()), dampings.max()
    if np.ptp(np.einsum("waa->wa", matrices), axis=1).max() == 0 and high < 1.001 * low:
        count = 1
    found = Classes(scattering, np.geomspace(low, 1.001 * high, count), np.empty(0))
    distance = (states.averages((zero + zero.conj().T) / 2) - states.energies) / window
    weights = np.sum(list(states.squares.values()), axis=0) / (1 + distance**4) + 1e-100
    zetas, vectors = [], states.vectors.reshape(-1, *zero.shape)
    for shares in found.shares(states):
        own = ((shares + 1e-100) * weights).reshape(len(vectors), 1, -1)
        mean = np.einsum("kan,kbn->ab", vectors * own, vectors.conj()) / own.sum()
        zetas.append(np.einsum("wab,ba->w", matrices, mean))
    return found._replace(zeta=np.array(zetas))


def _smeared_table(
    states: BlochStates, classes: Classes, matrices: np.ndarray, eta: np.ndarray
) -> np.ndarray:
    """[direction, ω, ω']: the mean of Tr v A v A', less its part within the bands."""
    size, found = states.block.size, np.zeros((3, len(eta), len(eta)))
    H = np.moveaxis(states.H.reshape(-1, size, size), 0, -1)
    A = np.zeros((len(eta), H.shape[-1], size, size), complex)
    for own, matrix, width in zip(A, matrices, eta, strict=True):
        shifted = (matrix - width * pole * np.eye(size) for pole in POLES)
        G = sum(r * invert(x[..., None] - H) for r, x in zip(RESIDUES, shifted, strict=True))
        own[:] = np.moveaxis((np.conj(G).swapaxes(0, 1) - G) / (2j * np.pi), -1, 0)
    for a, v in states.velocities.items():
        vA = np.einsum("kab,wkbc->wkac", v.reshape(-1, size, size), A, optimize=True)
        left, right = (
            np.ascontiguousarray(x).reshape(len(eta), -1).view(float) for x in (vA, vA.mT.conj())
        )
        found[a] = left @ right.T
    step = eta.min() / _PER_WIDTH
    first, beyond = np.divmod((states.energies - states.energies.min()).ravel() / step, 1)
    energies = states.energies.min() + step * np.arange(first.max() + 2)
    for zeta, shares in zip(classes.zeta, classes.shares(states), strict=True):
        poles = zeta[:, None, None] - eta[:, None, None] * POLES - energies[:, None]
        spectra = -((1 / poles) @ RESIDUES).imag / np.pi
        for a, squares in states.squares.items():
            own = (shares * squares).ravel()
            Phi = np.bincount(
                np.append(first, first + 1).astype(int), np.append(own * (1 - beyond), own * beyond)
            )
            found[a] -= (spectra * Phi) @ spectra.T
    return found / H.shape[-1]


def _spaced(omega: np.ndarray, least: float) -> np.ndarray:
    """The indices of some frequencies, which are about `least` apart or more."""
    return np.union1d(np.unique(np.floor(omega / least), return_index=True)[1], [len(omega) - 1])


class Conductivity:
    """At the frequencies `Omega`, from about so many `points` in k and `classes` of damping.

    It remembers its bands, which stay the same as Im Σ is varied.
    """

    def __init__(self, Omega: np.ndarray, points: float, smeared: float, classes: int) -> None:
        self.Omega, self.points, self.smeared, self.classes = Omega, points, smeared, classes
        self.known: dict[tuple[bytes, bytes, Sizes], BlochStates] = {}
        # By the first orbital of a block. A small move of the hoppings must not change these.
        self.meshes: dict[tuple[int, float], Sizes] = {}
        self.widths: dict[int, float] = {}

    @classmethod
    def of(cls, bands: Bands, Omega: np.ndarray, coarser: bool) -> "Conductivity":
        assert bands.cell is not None
        hoppings = bands.cell.hoppings
        ratio = 2 ** int(hoppings.axes.sum()) if coarser else 1
        smeared = min(bands.k_points, max(_MOST_SMEARED // hoppings.size**2, 4096))
        return cls(Omega, bands.k_points / ratio, smeared / ratio, 4 if coarser else 8)

    def _states(self, block: TightBinding, first: int, points: float, fitted: bool) -> BlochStates:
        sizes = self.meshes.setdefault((first, points), block.mesh(points))
        key = np.round(block.H, 13).tobytes(), bytes(fitted), sizes
        if key not in self.known:
            self.known = dict(list(self.known.items())[-6:])
            self.known[key] = BlochStates(
                block, sizes, unsmoothed(block.R, sizes) if fitted else 1.0
            )
        return self.known[key]

    def _within(
        self,
        bands: Bands,
        states: BlochStates,
        shares: np.ndarray,
        own: np.ndarray,
        other: np.ndarray,
    ) -> np.ndarray:
        found = np.zeros((len(self.Omega), 3))
        for a, squares in states.squares.items():
            if (weights := shares * squares).max() > 1e-20 * bands.widest.width**2:
                bubble = Bubble(bands.widest, own, other, states.tetrahedra.table(weights))
                found[:, a] = [bubble.conductivity(x) for x in self.Omega]
        return found

    def _of_block(
        self, bands: Bands, block: TightBinding, first: int, matrices: np.ndarray
    ) -> np.ndarray:
        band, zero = bands.widest, matrices[len(matrices) // 2]
        levels, axes = np.linalg.eigh((zero + zero.conj().T) / 2)
        levels = np.clip(levels - levels.mean(), -_FARTHEST * band.width, _FARTHEST * band.width)
        static = axes * levels @ axes.conj().T
        block, matrices = block.plus_on_site(-static), matrices - static
        states = self._states(block, first, self.points, True)
        classes = _classes(states, matrices, self.classes, block.step(states.sizes) + 3 * band.T)
        each = zip(classes.shares(states), classes.zeta, strict=True)
        found = np.sum([self._within(bands, states, x, zeta, zeta) for x, zeta in each], axis=0)
        if block.size == 1:
            return found
        rough = self._states(block, first, self.smeared, False)
        eta = self.widths.setdefault(first, SMEARING * block.step(rough.sizes))
        used = _spaced(band.omega, eta / _PER_WIDTH)
        classes = classes._replace(zeta=classes.zeta[:, used])
        tables = _smeared_table(rough, classes, matrices[used], widths_on(band.omega, eta)[used])
        for a in rough.velocities:
            found[:, a] += [over_window(band, band.omega[used], tables[a], x) for x in self.Omega]
        return np.maximum(found, 0.0)

    def __call__(self, bands: Bands, at: Arguments) -> np.ndarray:
        """[Ω, direction]."""
        cell = bands.cell
        assert cell is not None
        found, volume = np.zeros((len(self.Omega), 3)), abs(np.linalg.det(cell.hoppings.cell))
        if bands.neel and isinstance(bands.sums, SeparateBands):
            for b, spin in np.ndindex(bands.shape[1:]):
                block = cell.undoubled.among(np.array([cell.sites[0][b]]))
                states = self._states(block, b, self.points, True)
                found += self._within(bands, states, np.ones(1), *at.zeta[:, :, b, spin].T)
            return found / volume
        matrices, alike = cell.embedded(*at), bands.is_paramagnetic or bands.flips_to_other_site
        spins = 1 if alike else bands.spins
        for orbitals in cell.hoppings.blocks(np.abs(cell.patterns).sum(axis=(0, 1)) > 0):
            for spin in range(spins):
                own = matrices[:, spin][:, orbitals][:, :, orbitals]
                found += self._of_block(bands, cell.hoppings.among(orbitals), orbitals[0], own)
        return 2 / spins * found / (volume * (2 if cell.is_doubled else 1))
