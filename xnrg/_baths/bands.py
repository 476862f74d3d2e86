"""Continuous baths. Each is a shape s(ω) on [-D, D], with Γ(ω) = Gamma · s(ω)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._types import Numbers, Record
from .quadrature import gauss, hilbert, refine
from .registry import register_bath
from .van_hove import Flank, flanks_of


class Bath:
    """What every bath has: a half-bandwidth `D`."""

    D: float
    _of_one_spin = False  # whether it is a plain band, table or chain
    _explicit = False  # whether it is a chain already, and needs no mesh

    @property
    def fixed_V(self) -> float | None:
        """The hopping V between impurity and bath, if the bath fixes it."""
        return None

    def _v2_per_gamma(self) -> float | None:
        """V²/Gamma, if the bath gives Gamma a meaning."""
        return None

    def _describe(self) -> Record:
        raise NotImplementedError

    def _by_spin(self) -> list["Bath"]:
        """What has to be discretized: one bath, or one for each spin."""
        return [self]


class Continuum(Bath, ABC):
    """A bath with a density of states."""

    _of_one_spin = True
    _even = False  # whether s(-ω) = s(ω) by construction

    @abstractmethod
    def _shape(self, omega: np.ndarray) -> np.ndarray:
        """s(ω) inside the band."""

    def _kinks(self) -> np.ndarray:
        return np.empty(0)

    def _steep(self) -> np.ndarray:
        """Further nodes, where a line between the usual ones would miss the shape."""
        return np.empty(0)

    def _stretch(self) -> tuple[float, float]:
        """The factors of the mesh below ω = 0, and above."""
        return 1.0, 1.0

    def _edges(self) -> np.ndarray:
        """Panels over the whole band, finer towards its centre."""
        side = self.D * np.concatenate([np.linspace(0, 1, 65), 0.5 ** np.arange(7, 60)])
        return refine(self._shape, np.unique(np.concatenate([-side, side, self._kinks()])))

    @cached_property
    def _weight(self) -> float:
        edges = self._edges()
        nodes, weights = gauss(edges[:-1], edges[1:])
        return float(np.sum(self._shape(nodes) * weights))

    def _v2_per_gamma(self) -> float | None:
        return self._weight / math.pi

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes between which the shape is linear, or close to it."""
        side = self.D * np.concatenate(
            [np.sin(np.linspace(0, np.pi / 2, 1500)), 0.98 ** np.arange(900)]
        )
        edges = self._edges()
        beside = np.outer([1 - 1e-13, 1 + 1e-13], edges[1:-1])
        inner, outer = self._shape(beside)
        steps = beside[:, np.abs(inner - outer) > 1e-6 * outer]
        nodes = np.unique(np.concatenate([-side, side, edges, steps.ravel(), self._steep()]))
        return nodes, self._shape(nodes)

    def density(self, omega: Numbers) -> np.ndarray:
        """The density of states ρ(ω), normalized to 1."""
        omega = np.asarray(omega, dtype=float)
        inside = self._shape(np.clip(omega, -self.D, self.D))
        return np.where(np.abs(omega) <= self.D, inside, 0.0) / self._weight

    def green(
        self, z: complex | Sequence[complex] | np.ndarray, derivative: bool = False
    ) -> np.ndarray:
        """g(z) = ∫ ρ(ω)/(z - ω) dω for Im z ≥ 0, or dg/dz. A real z means z + i0, and Δ = V² g."""
        z = np.asarray(z)
        if (z.imag < 0).any():
            raise ValueError("z must not lie below the real axis")
        return self._green(z.real + 1j * np.abs(z.imag), derivative)

    def _green(self, z: np.ndarray, derivative: bool) -> np.ndarray:
        total = hilbert(*self._table, z.ravel(), derivative).reshape(z.shape) / self._weight
        if derivative:
            return total
        return np.where(z.imag == 0, total.real - 1j * np.pi * self.density(z.real), total)


@dataclass(frozen=True)
class Formula(Continuum):
    """A band whose dataclass fields, `D` among them, are all that a file needs to hold."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "D", _checks.number("D", self.D, above=0))

    def _describe(self) -> Record:
        return {"kind": type(self).__name__, **asdict(self)}


@register_bath("flat")
@dataclass(frozen=True)
class FlatBand(Formula):
    """Γ(ω) = Gamma between -D and D, so that Gamma = πV²/(2D).

    Parameters
    ----------
    D
        The half-bandwidth.

    Examples
    --------
    >>> xnrg.FlatBand(D=2).density([0, 3])
    array([0.25, 0.  ])
    """

    D: float = 1.0
    _even = True

    def _shape(self, omega: np.ndarray) -> np.ndarray:
        return np.ones_like(omega)

    @cached_property
    def _weight(self) -> float:
        return 2 * self.D

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([-self.D, self.D]), np.ones(2)


@register_bath("semicircle")
@dataclass(frozen=True)
class Semicircle(Formula):
    """Γ(ω) = Gamma √(1 - ω²/D²), so that Gamma = 2V²/D.

    Parameters
    ----------
    D
        The half-bandwidth.

    Examples
    --------
    >>> float(xnrg.Semicircle().green(0.0).imag)
    -2.0
    """

    D: float = 1.0
    _even = True

    def _shape(self, omega: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum((self.D - omega) * (self.D + omega), 0.0)) / self.D

    @cached_property
    def _weight(self) -> float:
        return math.pi * self.D / 2

    def _green(self, z: np.ndarray, derivative: bool) -> np.ndarray:
        root = np.sqrt(z - self.D) * np.sqrt(z + self.D)
        return -2 / (z + root) / root if derivative else 2 / (z + root)


@register_bath("pseudogap")
@dataclass(frozen=True)
class Pseudogap(Formula):
    """Γ(ω) = Gamma (abs(ω)/D)^r between -D and D.

    Parameters
    ----------
    r
        The exponent, 0 or more.
    D
        The half-bandwidth.

    Examples
    --------
    >>> xnrg.Pseudogap(r=1).density([0, 0.5])
    array([0. , 0.5])
    """

    r: float
    D: float = 1.0
    _even = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "r", _checks.number("r", self.r, least=0))

    def _shape(self, omega: np.ndarray) -> np.ndarray:
        return np.abs(omega / self.D) ** self.r

    @cached_property
    def _weight(self) -> float:
        return 2 * self.D / (1 + self.r)


@dataclass(frozen=True, eq=False, repr=False)
class Band(Formula):
    """Γ(ω) = Gamma · shape(ω) between -D and D.

    Steps and kinks are found by adaptive quadrature. A feature much narrower than 1% of its
    distance from ω = 0 can be missed: give such a bath as a `Hybridization`.

    Parameters
    ----------
    shape
        Any function of ω that is nowhere negative. It may have van Hove singularities.
    D
        The half-bandwidth.

    Examples
    --------
    >>> xnrg.Band(lambda omega: 1 + omega).density([-0.5, 0.5]).round(9)
    array([0.25, 0.75])
    """

    shape: Callable[..., np.ndarray | float]
    D: float = 1.0

    # One function may give other values later, so two Bands never share a cached chain.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.shape):
            raise TypeError(f"shape must be a function of ω, not {_checks.shown(self.shape)}")
        if self._weight == 0:
            raise ValueError("shape is zero across the whole band")

    def _at(self, omega: float) -> np.ndarray | float:
        try:
            return self.shape(omega)
        except ZeroDivisionError:
            return math.inf

    def _sampled(self, omega: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            try:
                values = np.broadcast_to(self.shape(omega), omega.shape)
            except (TypeError, ValueError):  # a function of one number at a time
                values = np.array([self._at(x) for x in omega.flat]).reshape(omega.shape)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"shape must return real numbers, not {values.dtype}")
        return values.astype(float)

    @cached_property
    def _flanks(self) -> list[Flank]:
        return flanks_of(self._sampled, self.D)

    def _shape(self, omega: np.ndarray) -> np.ndarray:
        values = self._sampled(omega)
        for flank in self._flanks:
            near = flank.covers(omega)
            values[near] = flank.density(omega[near])
        bad = ~np.isfinite(values) | (values < 0)
        if bad.any():
            raise ValueError(
                f"shape must be finite and not negative, but is {values[bad][0]} "
                f"at ω = {omega[bad][0]:g}"
            )
        return values

    def _kinks(self) -> np.ndarray:
        side = self.D * 0.9 ** np.arange(300)
        return np.concatenate([-side, side, *(flank.ends() for flank in self._flanks)])

    def _steep(self) -> np.ndarray:
        distances = 0.1 * self.D * 0.98 ** np.arange(2000)
        nodes = [x.position + x.side * distances[distances > 1e-6 * x.radius] for x in self._flanks]
        return np.clip(np.concatenate([[], *nodes]), -self.D, self.D)

    def __repr__(self) -> str:
        return f"Band({self._describe()['shape']}, D={self.D:g})"

    def _describe(self) -> Record:
        return {"kind": "Band", "shape": getattr(self.shape, "__name__", "function"), "D": self.D}


@register_bath()
@dataclass(frozen=True)
class SpinDependent(Bath):
    """One bath for each spin.

    V is the root mean square of the two spins' hoppings, and Γ_σ(ω) = Gamma · s_σ(ω).

    Parameters
    ----------
    up, down
        Two bands, two tables or two chains.

    Examples
    --------
    >>> xnrg.SpinDependent(up=xnrg.FlatBand(1), down=xnrg.FlatBand(2)).D
    2.0
    """

    up: Bath
    down: Bath

    def __post_init__(self) -> None:
        for name, bath in (("up", self.up), ("down", self.down)):
            if not isinstance(bath, Bath) or not bath._of_one_spin:
                raise TypeError(f"{name} must be the bath of one spin, not {_checks.shown(bath)}")
        kinds = {(b.fixed_V is None, isinstance(b, Continuum)) for b in (self.up, self.down)}
        if len(kinds) > 1:
            raise ValueError("up and down must be two bands, two tables or two chains")
        object.__setattr__(self, "D", max(self.up.D, self.down.D))

    @property
    def fixed_V(self) -> float | None:
        up, down = self.up.fixed_V, self.down.fixed_V
        return None if up is None or down is None else math.sqrt((up**2 + down**2) / 2)

    def _v2_per_gamma(self) -> float | None:
        up, down = self.up._v2_per_gamma(), self.down._v2_per_gamma()
        return None if up is None or down is None else (up + down) / 2

    def _by_spin(self) -> list[Bath]:
        return [self.up, self.down]

    def _describe(self) -> Record:
        return {"kind": "SpinDependent", "up": self.up._describe(), "down": self.down._describe()}


class SpinBath(NamedTuple):
    """The bath of one spin, with the share of V² that it gets."""

    bath: Bath
    share: float


def bath_of_spin(bath: Bath, spin: str) -> SpinBath:
    if not isinstance(bath, SpinDependent):
        return SpinBath(bath._by_spin()[0], 1.0)
    up, down = (getattr(own, "_weight", 1.0) for own in (bath.up, bath.down))
    own, weight = (bath.down, down) if spin == "down" else (bath.up, up)
    return SpinBath(own, 2 * weight / (up + down))


def baths_in(bath: Bath) -> list[Bath]:
    return bath._by_spin()


def is_explicit(bath: Bath) -> bool:
    return bath._explicit


def v2_per_gamma(bath: Bath) -> float | None:
    return bath._v2_per_gamma()
