"""A bath given as a table."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Literal

import numpy as np

from .. import _checks
from .._types import Numbers, Record, Unchecked
from .bands import Continuum
from .columns import omega_and_gamma, warn_of_holes
from .reader import read_table
from .registry import register_bath

_ROUNDING = 1e-8  # a negative Γ this small against the largest counts as zero


def interpolate(nodes: np.ndarray, values: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Linear between nodes and zero outside, to full relative precision next to a node."""
    right = np.clip(np.searchsorted(nodes, omega, side="right"), 1, len(nodes) - 1)
    low, high = nodes[right - 1], nodes[right]
    width = np.where(high > low, high - low, 1.0)
    outside = (omega < nodes[0]) | (omega > nodes[-1])
    shape = np.shape(omega) + (1,) * (values.ndim - 1)
    before, after, width = (np.reshape(x, shape) for x in (high - omega, omega - low, width))
    line = (values[right - 1] * before + values[right] * after) / width
    return np.where(np.reshape(outside, shape), 0.0, line)


def rising(omega: np.ndarray, where: Callable[[int], str]) -> slice:
    """The slice that makes a monotonic mesh rise."""
    steps = np.diff(omega)
    sign = -1 if np.sum(np.sign(steps)) < 0 else 1
    for i in np.flatnonzero(sign * steps < 0)[:1]:
        raise ValueError(f"{where(i + 1)}: omega = {omega[i + 1]:g} is out of order")
    for i in np.flatnonzero((steps[:-1] == 0) & (steps[1:] == 0))[:1]:
        raise ValueError(
            f"{where(i + 2)}: omega = {omega[i]:g} comes three times; a step takes two"
        )
    return slice(None, None, sign)


def _refuse_complex(Gamma: Unchecked) -> None:
    with suppress(ValueError):  # a ragged list gets its own message
        if np.iscomplexobj(Gamma):
            raise TypeError("Gamma = -Im Δ must be real: for a complex Δ, pass -Delta.imag")


def _may_be_half(omega: np.ndarray, Gamma: np.ndarray) -> bool:
    """Whether rows on one side of ω = 0 could be half of a symmetric band.

    A whole band in absolute energies lies far from zero, or has ended well before it.
    """
    inner, width = np.abs(omega).argmin(), np.ptp(omega)
    ended = Gamma[inner] <= 1e-3 * Gamma.max()
    return bool(abs(omega[inner]) < (0.05 if ended else 0.5) * width)


def _clean(
    omega: np.ndarray,
    Gamma: np.ndarray,
    where: Callable[[int], str],
    mirror: bool | None,
    clip: bool,
) -> tuple[np.ndarray, np.ndarray]:
    mirror = None if mirror is None else _checks.flag("mirror", mirror)
    clip = _checks.flag("clip", clip)
    if len(omega) < 2:
        raise ValueError(f"{where(0)}: a table needs at least two values of omega")
    order = rising(omega, where)
    if not Gamma.any():
        raise ValueError(f"{where(0)}: Gamma is zero here and everywhere else")
    if Gamma.max() <= _ROUNDING * -Gamma.min():
        raise ValueError(
            f"{where(int(Gamma.argmin()))}: Gamma = -Im Δ is negative, here and throughout. If the "
            'values are Im Δ, negate them, or pass values="im_delta" to from_file'
        )
    if not clip and Gamma.min() < -_ROUNDING * Gamma.max():
        i = int(np.argmax(Gamma < -_ROUNDING * Gamma.max()))
        raise ValueError(
            f"{where(i)}: Gamma = {Gamma[i]:g} at omega = {omega[i]:g} is a negative weight; "
            "clip=True sets such values to zero"
        )
    one_sided = omega.min() >= 0 or omega.max() <= 0
    if mirror and not one_sided:
        raise ValueError(f"{where(0)}: mirror=True needs omega of one sign")
    if mirror is None and one_sided and _may_be_half(omega, Gamma):
        raise ValueError(
            f"{where(int(np.abs(omega).argmin()))}: omega covers one side of the band only; pass "
            "mirror=True if Γ(-ω) = Γ(ω), or mirror=False if the other side has no weight, as for "
            "a density of states in absolute energies"
        )
    omega, Gamma = omega[order], np.maximum(Gamma[order], 0.0)
    if mirror:
        if omega[-1] <= 0:
            omega, Gamma = -omega[::-1], Gamma[::-1]
        first = 1 if omega[0] == 0 else 0
        omega = np.concatenate([-omega[first:][::-1], omega])
        Gamma = np.concatenate([Gamma[first:][::-1], Gamma])
    # Zeros beyond the band edges would otherwise count towards D.
    carrying = np.flatnonzero((Gamma[:-1] + Gamma[1:]) * np.diff(omega) > 0)
    if not carrying.size:
        raise ValueError(f"{where(0)}: Gamma has no weight")
    band = slice(carrying[0], carrying[-1] + 2)
    return omega[band] + 0.0, Gamma[band] + 0.0


@register_bath("table")
class Hybridization(Continuum):
    """A tabulated Γ(ω) = -Im Δ(ω), linear between the points and zero outside. It fixes V.

    Parameters
    ----------
    omega, Gamma
        Lists of one length. `omega` rises or falls, and a repeated value is a step.
    mirror
        For frequencies on one side of ω = 0: True completes a symmetric band, and False leaves
        the other side empty. Without either, a table that could be half of a band is refused.
    clip
        Set negative values to zero.

    Examples
    --------
    >>> xnrg.Hybridization([-1, 0, 1], [0, 0.0314159265, 0])
    Hybridization(3 points, D=1, V=0.1)
    """

    def __init__(
        self, omega: Numbers, Gamma: Numbers, *, mirror: bool | None = None, clip: bool = False
    ) -> None:
        _refuse_complex(Gamma)
        omega, Gamma = _checks.reals("omega", omega), _checks.reals("Gamma", Gamma)
        if omega.ndim != 1 or omega.shape != Gamma.shape:
            raise ValueError(
                f"omega and Gamma must be lists of one length, not {omega.shape} and {Gamma.shape}"
            )
        self.omega, self.Gamma = _clean(omega, Gamma, "entry {}".format, mirror, clip)
        self.omega.flags.writeable = self.Gamma.flags.writeable = False
        self.D = float(np.abs(self.omega).max())

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        values: Literal["Gamma", "im_delta"] = "Gamma",
        columns: tuple[int, int] | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        mirror: bool | None = None,
        clip: bool = False,
    ) -> "Hybridization":
        """Read (ω, Γ), (ω, Δ) or (ω, Re Δ, Im Δ) from a text file, or what its header names.

        Parameters
        ----------
        path
            The file.
        values
            What the picked column, or the second of two, holds.
        columns
            Picks ω and one other column, counted from 0.
        decimal, encoding
            By default they are recognized.
        mirror
            As for the class.
        clip
            Set negative values to zero.

        Returns
        -------
        Hybridization
            The table.
        """
        _checks.choice("values", values, ("Gamma", "im_delta"))
        table = read_table(path, decimal, encoding)
        omega, Gamma = omega_and_gamma(table, columns, values)
        bath = cls(*_clean(omega, Gamma, table.where, mirror, clip), mirror=False)
        warn_of_holes(table, omega, Gamma)
        return bath

    def _shape(self, omega: np.ndarray) -> np.ndarray:
        return interpolate(self.omega, self.Gamma, omega)

    def _kinks(self) -> np.ndarray:
        return self.omega

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        return self.omega, self.Gamma

    @cached_property
    def _weight(self) -> float:
        return float(np.trapezoid(self.Gamma, self.omega))

    @property
    def fixed_V(self) -> float:
        return math.sqrt(self._weight / math.pi)

    def _v2_per_gamma(self) -> None:
        return None

    def _describe(self) -> Record:
        return {"kind": "Hybridization", "omega": self.omega.tolist(), "Gamma": self.Gamma.tolist()}

    def __repr__(self) -> str:
        return f"Hybridization({len(self.omega)} points, D={self.D:g}, V={self.fixed_V:g})"
