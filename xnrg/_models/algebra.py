"""Polynomials in fermion, boson and spin operators."""

import cmath
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

from .. import _checks

MAX_POWER = 200
MAX_FACTORS = 500_000

_ARROWS = {"up": "↑", "down": "↓", "": ""}


@dataclass(frozen=True)
class Site:
    """What an operator acts on. `sites.py` has the kinds."""

    name: str
    _fermionic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ValueError(
                f"name must be made of letters, digits and _, not {_checks.shown(self.name)}"
            )

    def _lower(self, mode: str = "") -> "Operator":
        return Operator({(Factor(self, mode, False),): 1})


class Factor(NamedTuple):
    """One elementary operator. `mode` is "up", "down" or "", or "z" for a spin's S_z.

    `raises` marks a creator or S+.
    """

    site: Site
    mode: str
    raises: bool

    def adjoint(self) -> "Factor":
        return self if self.mode == "z" else self._replace(raises=not self.raises)

    def order(self) -> tuple[int, str, bool]:
        if not self.site._fermionic:
            return (0, self.site.name, False)
        return (1 if self.raises else 2, self.site.name, (self.mode == "up") != self.raises)

    def __str__(self) -> str:
        if hasattr(self.site, "size"):
            return self.site.name + ("z" if self.mode == "z" else "⁺" if self.raises else "⁻")
        return self.site.name + ("†" if self.raises else "") + _ARROWS[self.mode]


Word: TypeAlias = tuple[Factor, ...]


def _normal_order(word: Word) -> Iterator[tuple[Word, int]]:
    """Sort by site, with fermions last and in normal order. Spins and bosons keep their order."""
    for i in range(len(word) - 1):
        first, second = word[i : i + 2]
        fermions = first.site._fermionic and second.site._fermionic
        if fermions and first == second:
            return
        if first.order() > second.order():
            for swapped, sign in _normal_order((*word[:i], second, first, *word[i + 2 :])):
                yield swapped, -sign if fermions else sign
            if fermions and first == second.adjoint():
                yield from _normal_order(word[:i] + word[i + 2 :])
            return
    yield word, 1


def _check_work(factors: int) -> None:
    if factors > MAX_FACTORS:
        raise ValueError(
            f"this product or power of operators multiplies out to more than {MAX_FACTORS} "
            "factors, which is the limit"
        )


class Operator:
    """A local operator. Add, subtract and multiply them; `.dag` is the adjoint.

    They come from the attributes of `Orbital`, `Spin`, `OrbitalMoment`, `Boson` and `Channel`.

    Parameters
    ----------
    words
        For xnrg's own use. Without it, the operator is zero.

    Examples
    --------
    >>> d = xnrg.Orbital("d")
    >>> d.up * d.up.dag + d.up.dag * d.up
    1
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an operator comes here

    def __init__(self, words: Mapping[Word, complex] | None = None) -> None:
        self._words = {word: complex(value) for word, value in (words or {}).items() if value != 0}

    @staticmethod
    def _of(value: object) -> "Operator":
        if isinstance(value, Operator):
            return value
        if not isinstance(value, numbers.Complex):
            raise TypeError(
                "an operator combines with operators and single numbers, "
                f"not {_checks.shown(value)}; "
                "a list of values belongs in a coupling of the Model"
            )
        if not cmath.isfinite(value):
            raise ValueError(f"a coefficient of an operator must be finite, not {value}")
        return Operator({(): complex(value)})

    def __add__(self, other: "Operator | complex") -> "Operator":
        words = dict(self._words)
        for word, value in self._of(other)._words.items():
            words[word] = words.get(word, 0) + value
        return Operator(words)

    def __mul__(self, other: "Operator | complex") -> "Operator":
        other = self._of(other)
        _check_work(self._work(other))
        words: dict[Word, complex] = {}
        for right, b in other._words.items():
            for left, a in self._words.items():
                for word, sign in _normal_order(left + right):
                    words[word] = words.get(word, 0) + sign * a * b
        if not all(map(cmath.isfinite, words.values())):
            raise ValueError("a coefficient of this product of operators overflows")
        return Operator(words)

    def _work(self, other: "Operator") -> int:
        """The factors in all words of the product, before they are ordered."""
        own, others = (sum(map(len, operator._words)) for operator in (self, other))
        return own * len(other._words) + others * len(self._words)

    def __radd__(self, other: complex) -> "Operator":
        return self + other

    def __rmul__(self, other: complex) -> "Operator":
        return self * other

    def __matmul__(self, other: "Operator") -> "Operator":
        return self * other

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator | complex") -> "Operator":
        return self + -self._of(other)

    def __rsub__(self, other: complex) -> "Operator":
        return -self + other

    def __truediv__(self, other: complex) -> "Operator":
        return self * (1 / other)

    def __pow__(self, power: int) -> "Operator":
        if _checks.integer("an operator's power", power, least=0) > MAX_POWER:
            raise ValueError(f"an operator's power is limited to {MAX_POWER}, and this is {power}")
        result, work = self._of(1), 0
        for _ in range(int(power)):
            _check_work(work := work + result._work(self))
            result *= self
        return result

    @property
    def dag(self) -> "Operator":
        """The adjoint."""
        words: dict[Word, complex] = {}
        for word, value in self._words.items():
            for ordered, sign in _normal_order(tuple(f.adjoint() for f in reversed(word))):
                words[ordered] = words.get(ordered, 0) + sign * value.conjugate()
        return Operator(words)

    def _sites(self) -> set[Site]:
        return {factor.site for word in self._words for factor in word}

    def __repr__(self) -> str:
        text = ""
        for word, value in self._words.items():
            negative = (value.real or value.imag) < 0
            value = -value if negative else value
            if not value.imag:
                size = "" if value == 1 and word else f"{value.real:g}"
            else:
                size = f"({value:g})" if value.real else f"{value.imag:g}i"
            text += (" - " if negative else " + ") + " ".join([size, *map(str, word)]).strip()
        return "-" + text[3:] if text.startswith(" - ") else text[3:] or "0"


# An operator's methods are public for good. So what other packages need of one is given here.


def words_of(operator: Operator) -> Mapping[Word, complex]:
    """Each product of factors with its coefficient. It is empty for the zero operator."""
    return operator._words


def _fermions_in(word: Word) -> int:
    return len([f for f in word if f.site._fermionic])


def parities_of(operator: Operator) -> set[int]:
    """0 if it has words that are even in fermions, and 1 if it has odd ones."""
    return {_fermions_in(word) % 2 for word in operator._words}


def most_fermions(operators: Iterable[Operator]) -> int:
    """The creators and annihilators in the longest of their words."""
    return max((_fermions_in(word) for x in operators for word in x._words), default=0)


def largest_coefficient(operator: Operator) -> float:
    return max(map(abs, operator._words.values()), default=0.0)


def on_sites(operator: Operator, sites: Mapping[str, Site]) -> Operator:
    """With each site replaced by the one of its name, if there is one."""
    return Operator(
        {
            tuple(f._replace(site=sites.get(f.site.name, f.site)) for f in word): value
            for word, value in operator._words.items()
        }
    )


def weighted(operator: Operator, weights: Mapping[tuple[Any, str], float]) -> Operator:
    """With every factor multiplied by the weight of its (site, mode), if it has one."""
    words = dict(operator._words)
    for word in words:
        for factor in word:
            words[word] *= weights.get((factor.site, factor.mode), 1.0)
    return Operator(words)
