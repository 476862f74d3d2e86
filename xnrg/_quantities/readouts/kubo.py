"""The conductance between any leads, by Kubo's formula in their charges.

On a Matsubara frequency ν the admittance is πν χ(iν), where χ is the susceptibility of those
charges. A Wilson chain renders that as well as it does thermodynamics, which it does not for a
real frequency below T. The conductance is the limit ν → 0.

Any local charge may be added to that of a lead, because no steady current flows into it. Taking
the combination with the least admittance removes the charging of the impurity, which is most of
what varies with ν. A rational fit then finds the limit. Coherences between orbitals may be added in
the same way. That helps if they are joined strongly and harms if not, so both are tried.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._convergence.causes import OF_DERIVATIVE
from ..._errors.along import CANCELLED
from ..._observables.bins import Bins, static_share
from ..._types import Arrays
from ..spectral.base import Conditions, spectral_of
from ..spectral.spectra import Variable, Variables
from .pade import Pade
from .readout import ByCause, Readout
from .transmission import PAIRS

_FITS = Pade(2, 2, 6), Pade(1, 2, 4), Pade(2, 3, 7)
_COUNT = max(fit.points for fit in _FITS)
_ASTRAY = 0.1  # a fit that is so far from the middle one, relative to that, has met a pole
_CONSERVED = 1e-12  # a local charge with a smaller admittance does not move
_OF_MESH = 0.3  # the share of the mesh's errors that shows where the admittance is flat in ν
# The fit errs by at least the first share of its step from 2πT to zero. A charge that relaxes more
# slowly than 2πT has structure that no fit can see, which adds up to the second.
_OF_STEP, _HIDDEN = 0.02, 0.4


class Charges(NamedTuple):
    """The correlators `rows[a, b]` between the charges of some leads, local ones, and `coherences`.

    Each is its probe times its phase, so that an imaginary one need not make the run complex.
    The current into each terminal is `spread[terminal, lead]` times those into the leads.
    """

    rows: np.ndarray
    spread: np.ndarray
    phases: np.ndarray
    coherences: int

    @property
    def leads(self) -> int:
        return self.spread.shape[1]


def hermitian(weights: np.ndarray) -> np.ndarray:
    """That part of weights [..., a · b, edge]. It is its own transpose.

    The truncated density matrix does not commute with H, which would break Onsager's relations.
    """
    size = math.isqrt(weights.shape[-2])
    swapped = np.arange(size * size).reshape(size, size).T.ravel()
    return (weights + weights[..., swapped, :].conj()) / 2


def _without_charging(admittance: np.ndarray, leads: int) -> np.ndarray:
    """The jet [..., lead, lead] of the Schur complement."""
    value = np.nan_to_num(admittance[:, :1])
    local = value[..., leads:, leads:] + _CONSERVED * np.eye(value.shape[-1] - leads)
    unit = np.broadcast_to(np.eye(leads), (*value.shape[:-2], leads, leads))
    right = np.concatenate([unit, -np.linalg.solve(local, value[..., leads:, :leads])], axis=-2)
    left = np.concatenate([unit, -np.linalg.solve(local.mT, value.mT[..., leads:, :leads])], -2)
    return left.mT @ admittance @ right


class _Limit(NamedTuple):
    """The jet at ν = 0, how far it is from that at 2πT, and how far from that of the other fits."""

    values: np.ndarray
    step: np.ndarray
    scatter: np.ndarray


def _limit(on_axis: np.ndarray) -> _Limit:
    """By the first fit, unless that is astray."""
    each = np.array([fit.at_zero(on_axis) for fit in _FITS])
    middle = np.take_along_axis(each, each[:, :, :1].argsort(axis=0)[1:2], axis=0)[0]
    astray = np.abs(each[0] - middle)[:, :1] > _ASTRAY * np.abs(middle[:, :1])
    found = np.where(astray, middle, each[0])
    return _Limit(found, np.abs(found - on_axis[..., 0]), np.abs(each - found).max(axis=0))


class Kubo(Readout):
    def __init__(self, charges: Charges, bins: Bins) -> None:
        super().__init__(charges.rows.ravel().tolist())
        x, self.nu = bins.edges()[:, None], 2 * np.pi * bins.T * np.arange(1, 1 + _COUNT)
        self.charges, self.bins = charges, bins
        self.turns = np.outer(charges.phases.conj(), charges.phases).reshape(-1, 1)
        self.table = np.pi * self.nu * static_share(x, bins.T) * x / (x - 1j * self.nu)

    def sums(self, poles: Arrays) -> np.ndarray:
        return (hermitian(poles["weights"][:, :, self.rows]) @ self.table * self.turns).real

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        return hermitian(cotangent * self.turns.conj() @ self.table.conj().T)

    def _limits(self, sums: np.ndarray) -> _Limit:
        """Between the leads that are counted, by the way that is surer at each entry."""
        leads, count = self.charges.leads, len(self.charges.rows)
        square, found = sums.reshape(*sums.shape[:2], count, count, -1), []
        for size in sorted({count - self.charges.coherences, count}):
            own = np.moveaxis(square[:, :, :size, :size], -1, 2)
            found.append(_limit(-_without_charging(own, leads).transpose(0, 1, 4, 3, 2)))
        doubts = [(x.scatter + _OF_STEP * x.step)[:, :1] for x in found]
        return _Limit(*np.where(doubts[-1] < doubts[0], found[-1], found[0]))

    def variables(self, sums: np.ndarray, direct: np.ndarray) -> Variables:
        spread, values = self.charges.spread, self._limits(sums).values
        conductance = Variable(PAIRS, spread @ values @ spread.T, spectral_of("conductance"))
        return {"conductance": conductance}

    def _slowness(self, poles: Arrays) -> np.ndarray:
        """[point]: the largest share of a local charge's susceptibility that is lost at 2πT."""
        rows = np.diagonal(self.charges.rows)
        rows = rows[self.charges.leads : len(rows) - self.charges.coherences]
        weights = poles["weights"][:, 0, rows].real
        static = weights @ static_share(self.bins.edges(), self.bins.T)
        dynamic = weights @ self.table[:, 0].real / (np.pi * self.nu[0])
        moves = dynamic * self.nu[0] > _CONSERVED
        return np.max(1 - dynamic / np.where(moves, static, 1.0), axis=1, where=moves, initial=0.0)

    def errors(self, poles: Arrays, conditions: Conditions) -> ByCause:
        c, (values, step, scatter) = conditions, self._limits(self.sums(poles))
        size, steepness = np.abs(values) + step, _OF_MESH * np.abs(values) + step
        size[:, 1:] *= OF_DERIVATIVE
        steepness[:, 1:] *= OF_DERIVATIVE

        def per_point(factor: np.ndarray) -> np.ndarray:
            return factor[:, None, None, None]

        # What the mesh misses of each δΓ, which may be all of a derivative that nearly cancels.
        strength, misfit = (np.pad(x[:, 0], ((0, 0), (1, 0)))[..., None, None] for x in c.along)
        of_directions = misfit * (size + CANCELLED * strength * size[:, :1])
        unseen = _OF_STEP + _HIDDEN * per_point(self._slowness(poles)) ** 6
        found = {
            "truncation": per_point(c.truncation) * size + per_point(c.cooled) * step,
            "discretization": (per_point(c.scale) + c.ripple) * steepness + of_directions,
            "chain": spectral_of("conductance").short_chain_share(c.shortness) * size,
            "phonons": per_point(c.phonons) * size,
            "extrapolation": scatter + unseen * step,
        }
        spread = np.abs(self.charges.spread)
        return {k: {"conductance": spread @ x @ spread.T} for k, x in found.items() if x.any()}
