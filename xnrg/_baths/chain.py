"""The Wilson chain of a bath."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property, lru_cache
from typing import Any, Unpack

import numpy as np

from .. import _checks
from .._declaration import checked, with_options
from .._types import Numbers, Record
from .bands import Bath, Continuum, SpinDependent
from .discretize import Mesh, Perturbation, Poles, in_step, poles
from .ladder import Bilinears, Ladder, Origin
from .mesh_options import DEFAULT_N, MeshOptions
from .registry import register_bath

MIN_SCALE = 1e-100  # squares of energies, and of their inverses, must stay in range
MAX_SITES = 2000

_TOGETHER = 8  # from so many directions on, arrays beat a loop over them
_STEP = 1e-20  # of the complex-step derivative, which has no cancellation


class ChainEnds(ValueError):
    """A bath has no chain of the length asked for."""


@register_bath()
class Chain(Bath):
    """An explicit chain, which serves as a bath too.

    A chain from `wilson_chain` remembers its Lambda and z, which are then the defaults of a run.

    Parameters
    ----------
    hoppings, energies
        t_0 to t_{N-1}, and e_0 to e_N, which are zero by default.
    D
        Sets the scale ω_N, against which the hoppings should fall off.
    factor
        Multiplies V² or J.

    Examples
    --------
    >>> xnrg.Chain([0.5, 0.3, 0.2])
    Chain(4 sites, D=1)
    """

    _origin: Origin | None = None
    _of_one_spin = _explicit = True

    def __init__(
        self,
        hoppings: Numbers,
        energies: Numbers | None = None,
        D: float = 1.0,
        factor: float = 1.0,
    ) -> None:
        self.hoppings = np.atleast_1d(_checks.reals("hoppings", hoppings, empty=True))
        sites = len(self.hoppings) + 1
        energies = np.zeros(sites) if energies is None else energies
        self.energies = np.atleast_1d(_checks.reals("energies", energies))
        if len(self.energies) != sites:
            raise ValueError(f"energies must have {sites} entries, one more than hoppings")
        self.hoppings.flags.writeable = self.energies.flags.writeable = False
        self.D = _checks.number("D", D, above=0)
        self.factor = _checks.number("factor", factor, above=0)

    def _describe(self) -> Record:
        lists = {"hoppings": self.hoppings.tolist(), "energies": self.energies.tolist()}
        origin = {} if self._origin is None else {"origin": asdict(self._origin)}
        return {"kind": "Chain", **lists, "D": self.D, "factor": self.factor, **origin}

    @cached_property
    def _ladder(self) -> Ladder:
        links, sites = (
            Bilinears.without_pairs(x[:, None, None]) for x in (self.hoppings, self.energies)
        )
        return Ladder(links, sites, self.D, self._origin, self.factor)

    def _from(self, origin: Origin | None) -> "Chain":
        self._origin = origin
        return self

    def __repr__(self) -> str:
        mesh = f", Lambda={self._origin.Lambda:g}, z={self._origin.z:g}" if self._origin else ""
        return f"Chain({len(self.energies)} sites, D={self.D:g}{mesh})"


def scale(D: float, Lambda: float, z: float | np.ndarray, N: int | np.ndarray) -> np.ndarray:
    """ω_N."""
    return np.asarray(D * Lambda ** (-(N - 1) / 2 + 1 - z))


def check_length(D: float, Lambda: float, N: int, name: str = "N") -> None:
    longest = int(1 + 2 * math.log(min(D, 1.0) / MIN_SCALE) / math.log(Lambda))
    if min(longest, MAX_SITES) < N:
        reason = "the limit" if longest > MAX_SITES else "beyond which the energy scale underflows"
        raise ChainEnds(
            f"{name} asks for N = {N}; the longest chain is N = {min(longest, MAX_SITES)}, {reason}"
        )


def _tridiagonalize(
    energies: list[Any], weights: list[Any], sites: int
) -> tuple[np.ndarray, np.ndarray]:
    """On-site energies and squared hoppings, by the rotations of Gragg and Harrod (RKPW).

    Each pole is chased down the chain built so far. This is stable in float64 if the poles come
    by falling |energy|, where Lanczos is not. The first square is the total weight.
    Poles may be arrays, which differ in their imaginary parts alone.
    """
    zero, plain = 0 * weights[0], not np.ndim(weights[0])
    diagonal, squares = energies[:sites], [weights[0]] + [zero] * (sites - 1)
    for count, (energy, bulge) in enumerate(zip(energies[1:], weights[1:], strict=True), 2):
        cos2, sin2, shift = zero + 1, zero, zero
        for k in range(min(count, sites)):
            square, last_sin2, last_shift = squares[k], sin2, shift
            norm = square + bulge
            squares[k] = cos2 * norm
            turns = (norm if plain else norm[0]).real > 0
            cos2, sin2 = (square / norm, bulge / norm) if turns else (zero + 1, zero)
            shift = sin2 * (diagonal[k] - energy) - cos2 * last_shift
            diagonal[k] = diagonal[k] - (shift - last_shift)
            turns = (sin2 if plain else sin2[0]).real > 0
            bulge = shift * (shift / sin2) if turns else last_sin2 * square
    return np.array(diagonal), np.array(squares)


def mesh_for(bath: Bath, D: float, Lambda: float, z: float, scheme: str, N: int) -> Mesh:
    # Enough intervals below the last site that the ones left out change it by less than rounding.
    below = math.ceil((38 + math.log(D / bath.D)) / math.log(Lambda))
    return Mesh(D, Lambda, max(z, 1e-13), scheme, N // 2 + 3 + below)


def _is_even(energy: np.ndarray, weight: np.ndarray) -> bool:
    order = np.argsort(energy)
    ordered = np.array([np.abs(energy[order]), weight[order]])
    balanced = np.sum(np.sign(energy)) == 0
    return bool(balanced and np.allclose(ordered, ordered[:, ::-1], rtol=1e-12, atol=0))


def _sites(found: Poles, N: int) -> int:
    """How many a run of N iterations can use. With a hard gap that may be fewer than N + 1."""
    sides = np.count_nonzero(found.energy < 0), np.count_nonzero(found.energy > 0)
    if (last := in_step(*map(int, sides))) >= N:
        return N + 1
    # Sites made of one side's poles come at every second iteration. A few more show the trend.
    return min(len(found.energy), N + 1, (N + last) // 2 + 4)


@lru_cache(maxsize=64)
def build_chain(bath: Continuum, D: float, Lambda: float, z: float, scheme: str, N: int) -> Chain:
    """The chain of one spin's bath, on the mesh that starts at `D`, for N iterations.

    This is the mapping of the paper's Eq. (6).
    """
    kinks = np.append(bath._kinks(), [-bath.D, bath.D])
    found = poles(
        mesh_for(bath, D, Lambda, z, scheme, N),
        bath.density,
        kinks,
        N,
        even=bath._even,
        stretch=bath._stretch(),
    )
    energy, weight = found.energy, found.weight
    if weight.min(initial=1.0) < 1e-280 and np.count_nonzero(weight > 1e-280) < N + 40:
        raise ChainEnds(f"N = {N} is too long for this bath: its weight near ω = 0 underflows")
    onsite, squares = _tridiagonalize((energy / D).tolist(), weight.tolist(), _sites(found, N))
    if not (squares > 1e-290).all():
        raise ChainEnds(f"N = {N} is too long for this bath: its hoppings underflow")
    if _is_even(energy, weight):
        onsite[:] = 0.0  # particle-hole symmetry, which rounding must not break
    factor = math.log(Lambda) / 2 * (Lambda + 1) / (Lambda - 1) if scheme == "wilson" else 1.0
    origin = Origin(Lambda, z, found.missing, found.folded)
    return Chain(D * np.sqrt(squares[1:]), D * onsite, D, factor)._from(origin)


def chain_tangent(
    bath: Continuum,
    changes: Sequence[Perturbation],
    kinks: np.ndarray,
    D: float,
    Lambda: float,
    z: float,
    scheme: str,
    N: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tangents of the hoppings, the energies and ln V, as the density moves along `changes`.

    Those are the first axis. Sites beyond the chain's end have zeros.
    """
    kinks = np.concatenate([bath._kinks(), [-bath.D, bath.D], kinks])
    mesh = mesh_for(bath, D, Lambda, z, scheme, N)
    found = poles(mesh, bath.density, kinks, N, changes, stretch=bath._stretch())
    sites = _sites(found, N)
    energy, weight, d_energy, d_weight = found.energy, found.weight, found.d_energy, found.d_weight
    shares = np.array([d_weight / weight, d_energy / energy])[..., np.argsort(energy)]
    relative = np.abs(shares).max(axis=(0, 2))
    step = _STEP / np.maximum(relative, 1e-200)[:, None]
    moved = np.array([(energy + 1j * step * d_energy) / D, weight + 1j * step * d_weight])
    if len(step) < _TOGETHER:
        each = [_tridiagonalize(x, w, sites) for x, w in moved.swapaxes(0, 1).tolist()]
        onsite, squares = np.swapaxes(each, 0, 1)
    else:
        energies, weights = (list(x.T.copy()) for x in moved)
        onsite, squares = (x.T for x in _tridiagonalize(energies, weights, sites))
    if _is_even(energy, weight):  # an even change keeps particle-hole symmetry
        onsite[np.abs(shares - shares[..., ::-1]).max(axis=(0, 2)) <= 1e-11 * relative] = 0.0
    d_hoppings, d_energies = (
        np.pad(D * x.imag / step, ((0, 0), (0, N + 1 - sites)))
        for x in (np.sqrt(squares[:, 1:]), onsite)
    )
    return d_hoppings, d_energies, d_weight.sum(axis=1) / weight.sum() / 2


@with_options()
def wilson_chain(bath: Bath, *, N: int = DEFAULT_N, **options: Unpack[MeshOptions]) -> Chain:
    """The Wilson chain of a bath.

    Parameters
    ----------
    bath
        That of one spin.
    N
        The last site.
    z
        The shift of the mesh, with 0 < z ≤ 1.

    Returns
    -------
    Chain
        With `.hoppings` and `.energies` in physical units.

    Examples
    --------
    >>> t = xnrg.wilson_chain(xnrg.FlatBand(), Lambda=4, N=20).hoppings
    >>> round(float(t[-2] / t[-1]), 3)
    2.0
    """
    if not isinstance(bath, Bath):
        raise TypeError(f"bath must be a bath, such as xnrg.FlatBand(), not {_checks.shown(bath)}")
    if isinstance(bath, SpinDependent):
        raise ValueError("bath has a chain for each spin: pass bath.up or bath.down")
    if not isinstance(bath, Continuum | Chain):
        raise ValueError(f"bath must be a plain band, table or chain, not {_checks.shown(bath)}")
    mesh = checked(MeshOptions, options)
    Lambda, z, scheme = mesh["Lambda"], _checks.number("z", mesh["z"]), mesh["discretization"]
    N = _checks.integer("N", N, least=0)
    check_length(bath.D, Lambda, N)
    if not isinstance(bath, Chain):
        chain = build_chain(bath, bath.D, Lambda, z, scheme, N)
        if len(chain.hoppings) < N:
            raise ChainEnds(
                f"N = {N} is too long for this bath: on one side of ω = 0 or both it has a hard "
                f"gap, so its chain ends at N = {len(chain.hoppings)}. A run takes the bath itself "
                "at any N"
            )
        return chain
    if len(bath.hoppings) < N:
        raise ValueError(f"N = {N} is longer than the given chain, of N = {len(bath.hoppings)}")
    return Chain(bath.hoppings[:N], bath.energies[: N + 1], bath.D, bath.factor)._from(bath._origin)


def origin_of(bath: Bath) -> Origin | None:
    """The mesh that a chain was made on; or None for one that was typed in, and for a band."""
    return bath._origin if isinstance(bath, Chain) else None
