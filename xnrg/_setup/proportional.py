"""Leads with equal chains, of which H holds one combination alone.

That combination F = Σ_k a_k f_k is one channel, and the others are free. The engine then runs with
f_k → a_k F, where the shares a_k may differ from point to point. A source that is linear in the
leads also joins the impurity to a free one, but that has no effect to first order.
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from .._models.algebra import Operator, Word, words_of
from .._models.motion import commutator
from .._models.sites import Channel, annihilator_of, spins_of

_ROUNDING = 1e-14


class Merged(NamedTuple):
    """`operators` on the first lead alone, and `weights[point, operator]` for their couplings."""

    operators: list[Operator]
    weights: np.ndarray


def degree(operator: Operator, leads: Sequence[Channel]) -> int:
    """The most factors of these leads that one of its words has."""
    return max((sum(f.site in leads for f in word) for word in words_of(operator)), default=0)


def _table(operators: Sequence[Operator]) -> np.ndarray:
    """[operator, word]."""
    words = list(dict.fromkeys(word for x in operators for word in words_of(x)))
    table = [[words_of(x).get(word, 0j) for word in words] for x in operators]
    return np.array(table).reshape(len(operators), -1)


def commutators(
    terms: list[Operator], values: np.ndarray, leads: list[Channel]
) -> list[np.ndarray]:
    """[H, f_k] as [..., lead, word] for each spin, from the couplings `values[..., term]`."""
    found = []
    for spin in spins_of(leads[0]):
        table = _table([commutator(x, annihilator_of(f, spin)) for x in terms for f in leads])
        found.append(np.tensordot(values, table.reshape(len(terms), len(leads), -1), 1))
    return found


def _shares(terms: list[Operator], values: np.ndarray, leads: list[Channel]) -> np.ndarray | None:
    """[point, lead]: real a_k with [H, f_k] = a_k X for each spin, if there are such."""
    rows = commutators(terms, values, leads)
    both = np.concatenate([part for x in rows for part in (x.real, x.imag)], axis=-1)
    if not both.size:
        return None
    vectors, sizes, _ = np.linalg.svd(both, full_matrices=False)
    if (sizes[:, 1:] > _ROUNDING * sizes[:, :1]).any():
        return None
    shares = vectors[..., 0]
    return shares * np.sign(np.take_along_axis(shares, np.abs(shares).argmax(axis=1)[:, None], 1))


def _on_first(word: Word, leads: list[Channel]) -> Operator:
    """Creators stand before annihilators, so putting them in order again leaves no constant."""
    factors = [f._replace(site=leads[0]) if f.site in leads else f for f in word]
    return reduce(mul, (Operator({(f,): 1}) for f in factors), Operator({(): 1}))


def _image(
    term: Operator, leads: list[Channel], shares: np.ndarray
) -> tuple[Operator, np.ndarray] | None:
    """The term under f_k → a_k F, if that is one operator times a number for each point."""
    by_leads: dict[tuple[int, ...], Operator] = {}
    for word, value in words_of(term).items():
        own = tuple(sorted(leads.index(f.site) for f in word if f.site in leads))
        by_leads[own] = by_leads.get(own, Operator()) + value * _on_first(word, leads)
    images = list(by_leads.values())
    if not (table := _table(images)).any():
        return Operator(), np.ones(len(shares))
    first = int(np.abs(table).sum(axis=1).argmax())
    ratios = (table @ table[first].conj()).real / np.vdot(table[first], table[first]).real
    if np.abs(table - np.outer(ratios, table[first])).max() > _ROUNDING * np.abs(table).max():
        return None
    return images[first], ratios @ [shares[:, list(own)].prod(axis=1) for own in by_leads]


def merged(operators: list[Operator], values: np.ndarray, leads: list[Channel]) -> Merged | None:
    """For H = Σ_a values[point, a] operators[a]. None if it ever holds a second combination."""
    touched = [a for a, operator in enumerate(operators) if degree(operator, leads)]
    terms = [operators[a] for a in touched]
    if not terms or (shares := _shares(terms, values[:, touched], leads)) is None:
        return None
    found = Merged(list(operators), np.ones(values.shape))
    for a, term in zip(touched, terms, strict=True):
        if (image := _image(term, leads, shares)) is None:
            return None
        found.operators[a], found.weights[:, a] = image
    return found
