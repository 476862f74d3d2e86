"""The degrees of freedom that a model is made of, and common operators on two of them."""

import cmath
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .. import _checks
from .._baths.bands import Bath, FlatBand, SpinDependent
from .._baths.superconductor import Superconductor
from .algebra import Operator, Site


class _HasSpin:
    @property
    def Sz(self) -> Operator:
        raise NotImplementedError

    @property
    def Sm(self) -> Operator:
        raise NotImplementedError

    @property
    def Sp(self) -> Operator:
        return self.Sm.dag

    @property
    def Sx(self) -> Operator:
        return (self.Sp + self.Sm) / 2

    @property
    def Sy(self) -> Operator:
        return (self.Sp - self.Sm) / 2j


@dataclass(frozen=True)
class Fermion(Site, _HasSpin):
    spinful: bool = field(default=True, kw_only=True)
    _fermionic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.flag("spinful", self.spinful)

    @property
    def _modes(self) -> tuple[str, ...]:
        return ("up", "down") if self.spinful else ("",)

    def _mode(self, mode: str) -> Operator:
        if mode not in self._modes:
            use = "has spin: use .up and .down" if self.spinful else "is spinless: use .c and .n"
            raise ValueError(f"{self.name} {use}")
        return self._lower(mode)

    @property
    def up(self) -> Operator:
        """The annihilator of spin up."""
        return self._mode("up")

    @property
    def down(self) -> Operator:
        """The annihilator of spin down."""
        return self._mode("down")

    @property
    def c(self) -> Operator:
        """The annihilator of a spinless fermion."""
        return self._mode("")

    @property
    def n_up(self) -> Operator:
        return self.up.dag * self.up

    @property
    def n_down(self) -> Operator:
        return self.down.dag * self.down

    @property
    def n(self) -> Operator:
        return self.n_up + self.n_down if self.spinful else self.c.dag * self.c

    @property
    def Sz(self) -> Operator:
        return (self.n_up - self.n_down) / 2

    @property
    def Sm(self) -> Operator:
        return self.down.dag * self.up


@dataclass(frozen=True)
class Orbital(Fermion):
    """An impurity orbital.

    Its operators are `.up`, `.down`, `.n`, `.n_up`, `.n_down`, `.Sx`, `.Sy`, `.Sz`, `.Sp`, `.Sm`.

    Parameters
    ----------
    name
        Made of letters, digits and underscores.
    spinful
        Without spin, it has `.c` and `.n` only.

    Examples
    --------
    >>> xnrg.Orbital("d").n
    d†↑ d↑ + d†↓ d↓
    """


@dataclass(frozen=True)
class Channel(Fermion):
    """A conduction channel. Its operators, named as an `Orbital`'s, act on its first site f_0.

    Parameters
    ----------
    name
        Made of letters, digits and underscores.
    bath
        By default a flat band.
    spinful
        Without spin, it has `.c` and `.n` only.

    Examples
    --------
    >>> xnrg.Channel("f", xnrg.Semicircle()).up.dag
    f†↑
    """

    bath: Bath = field(default_factory=FlatBand)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.bath, Bath):
            hint = "; wrap a function as xnrg.Band(function, D)" if callable(self.bath) else ""
            raise TypeError(
                "bath must be a bath, such as xnrg.FlatBand(), "
                f"not {_checks.shown(self.bath)}{hint}"
            )
        if isinstance(self.bath, SpinDependent) and not self.spinful:
            raise ValueError(f"bath depends on spin, but channel {self.name} is spinless")
        if isinstance(self.bath, Superconductor) and not self.spinful:
            raise ValueError(f"a Superconductor pairs spins, but channel {self.name} is spinless")


Mode = tuple[Fermion, str]  # a site and one of its spins: "up", "down", or "" if it has none
ChainMode = tuple[Channel, str]


@dataclass(frozen=True)
class Moment(Site):
    """An angular momentum of a fixed size."""

    size: float
    _kind: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        size = _checks.number(f"{self._kind} size", self.size, above=0)
        if not (2 * size).is_integer() or size > 25:
            raise ValueError(
                f"{self._kind} size must be a multiple of 1/2 up to 25, not {self.size}"
            )
        object.__setattr__(self, "size", size)


@dataclass(frozen=True)
class Spin(Moment, _HasSpin):
    """A local spin: `.Sx`, `.Sy`, `.Sz`, `.Sp`, `.Sm`.

    Parameters
    ----------
    name
        Made of letters, digits and underscores.
    size
        1/2, 1, 3/2, ... up to 25.

    Examples
    --------
    >>> xnrg.Spin("S", 1).Sz ** 2
    Sz Sz
    """

    size: float = 0.5
    _kind: ClassVar[str] = "spin"

    @property
    def Sz(self) -> Operator:
        return self._lower("z")

    @property
    def Sm(self) -> Operator:
        return self._lower()


@dataclass(frozen=True)
class OrbitalMoment(Moment):
    """A local orbital moment: `.Lx`, `.Ly`, `.Lz`, `.Lp`, `.Lm`.

    It turns with the channels and orbitals, and not with the spins.

    Parameters
    ----------
    name
        Made of letters, digits and underscores.
    size
        1/2, 1, 3/2, ... up to 25.

    Examples
    --------
    >>> xnrg.OrbitalMoment("L", 1).Lx
    0.5 L⁺ + 0.5 L⁻
    """

    size: float = 1.0
    _kind: ClassVar[str] = "orbital"

    @property
    def Lz(self) -> Operator:
        return self._lower("z")

    @property
    def Lm(self) -> Operator:
        return self._lower()

    @property
    def Lp(self) -> Operator:
        return self.Lm.dag

    @property
    def Lx(self) -> Operator:
        return (self.Lp + self.Lm) / 2

    @property
    def Ly(self) -> Operator:
        return (self.Lp - self.Lm) / 2j


@dataclass(frozen=True)
class Boson(Site):
    """A boson: `.a` and `.n`.

    Parameters
    ----------
    name
        Made of letters, digits and underscores.
    levels
        The number of states at which it is cut off.

    Examples
    --------
    >>> xnrg.Boson("a", levels=8).n
    a† a
    """

    levels: int

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "levels", _checks.integer("levels", self.levels, least=1))

    @property
    def a(self) -> Operator:
        """The annihilator."""
        return self._lower()

    @property
    def n(self) -> Operator:
        return self.a.dag * self.a


def _alike(name: str, a: Fermion, b: Fermion) -> None:
    if not (isinstance(a, Fermion) and isinstance(b, Fermion)) or a.spinful != b.spinful:
        raise TypeError(f"{name} joins orbitals or channels, both spinful or both spinless")


def hopping(a: Fermion, b: Fermion, phase: float = 0.0) -> Operator:
    """Σ_σ (e^{i phase} a†_σ b_σ + h.c.).

    Parameters
    ----------
    a, b
        Orbitals or channels, both with spin or both without.
    phase
        In radians.

    Returns
    -------
    Operator
        The Hermitian sum.

    Examples
    --------
    >>> a, b = xnrg.Orbital("a", spinful=False), xnrg.Orbital("b", spinful=False)
    >>> xnrg.hopping(a, b)
    a† b + b† a
    """
    _alike("hopping", a, b)
    half = sum((a._mode(mode).dag * b._mode(mode) for mode in a._modes), Operator())
    half *= cmath.exp(1j * _checks.number("phase", phase))
    return half + half.dag


def pairing(a: Fermion, b: Fermion | None = None, phase: float = 0.0) -> Operator:
    """e^{i phase} P + h.c., where P is a†↑ a†↓, or a†↑ b†↓ - a†↓ b†↑, or a† b† without spin.

    Parameters
    ----------
    a, b
        Orbitals or channels. Without `b`, the pair sits on `a`.
    phase
        In radians.

    Returns
    -------
    Operator
        The Hermitian sum.

    Examples
    --------
    >>> xnrg.pairing(xnrg.Orbital("d"))
    d†↑ d†↓ + d↓ d↑
    """
    _alike("pairing", a, b or a)
    if b is None:
        half = a.up.dag * a.down.dag
    elif a.spinful:
        half = a.up.dag * b.down.dag - a.down.dag * b.up.dag
    else:
        half = a.c.dag * b.c.dag
    half *= cmath.exp(1j * _checks.number("phase", phase))
    return half + half.dag


def exchange(a: Spin | Fermion, b: Spin | Fermion) -> Operator:
    """S_a · S_b.

    Parameters
    ----------
    a, b
        Spins, orbitals or channels.

    Returns
    -------
    Operator
        The scalar product.

    Examples
    --------
    >>> xnrg.exchange(xnrg.Spin("S"), xnrg.Spin("T"))
    Sz Tz + 0.5 S⁺ T⁻ + 0.5 S⁻ T⁺
    """
    if not (isinstance(a, _HasSpin) and isinstance(b, _HasSpin)):
        raise TypeError("exchange joins spins, orbitals or channels")
    return a.Sz * b.Sz + (a.Sp * b.Sm + a.Sm * b.Sp) / 2


def one_particle(sites: Sequence[Fermion], matrix: np.ndarray) -> Operator:
    """Σ_abσ matrix[a, b] c†_aσ c_bσ."""
    total = Operator()
    for (a, b), value in np.ndenumerate(matrix):
        for mode in sites[a]._modes if value else ():
            total += complex(value) * sites[a]._mode(mode).dag * sites[b]._mode(mode)
    return total


def angular_momentum(sites: Sequence[Fermion]) -> tuple[Operator, Operator, Operator]:
    """The orbital moment of the electrons on two or three orbitals or channels.

    Parameters
    ----------
    sites
        Two are a doublet, with half the Pauli matrices. Three are real orbitals x, y and z, as
        those of t2g are, with l_a = -i Σ_bcσ ε_abc c†_bσ c_cσ.

    Returns
    -------
    tuple
        The components x, y and z.

    Examples
    --------
    >>> xnrg.angular_momentum([xnrg.Orbital(x, spinful=False) for x in "ab"])[2]
    0.5 a† a - 0.5 b† b
    """
    if not isinstance(sites, Sequence) or len(sites) not in (2, 3) or len({*sites}) < len(sites):
        raise ValueError("angular_momentum takes a list of two or three different sites")
    for site in sites:
        _alike("angular_momentum", sites[0], site)
    halves = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    epsilon = np.cross(np.eye(3)[:, None], np.eye(3))
    x, y, z = (one_particle(sites, m) for m in (halves if len(sites) == 2 else -1j * epsilon))
    return x, y, z


def spins_of(site: Fermion) -> tuple[str, ...]:
    return site._modes


def annihilator_of(site: Fermion, spin: str) -> Operator:
    return site._mode(spin)


def with_spin(sites: Iterable[Site]) -> list[Spin | Fermion]:
    return [s for s in sites if isinstance(s, Spin) or (isinstance(s, Fermion) and s.spinful)]


def total_sz(sites: Iterable[Site]) -> Operator:
    return sum((site.Sz for site in with_spin(sites)), Operator())
