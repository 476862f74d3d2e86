"""The probes for G_ab and Σ_ab, between all orbitals, spins and, with pairs, holes."""

from collections.abc import Container

from .. import _checks
from .._models.algebra import Operator, Word, words_of
from .._models.sites import Channel, Fermion, Orbital, annihilator_of, spins_of
from .builder import SetupBuilder

_ARROWS = {"up": "↑", "down": "↓", "": ""}


def _is_interaction(word: Word, orbitals: Container[Orbital]) -> bool:
    return len(word) > 2 or not all(isinstance(x.site, Channel) or x.site in orbitals for x in word)


def _makes_pairs(word: Word) -> bool:
    raising = [factor.raises for factor in word if isinstance(factor.site, Fermion)]
    return raising.count(True) != raising.count(False)


def has_pairs(builder: SetupBuilder) -> bool:
    """Whether a term of the model or of its chains, however small, changes the charge."""
    cross, terms = builder.chains.cross, builder.terms.values()
    in_terms = any(_makes_pairs(word) for term in terms for word in words_of(term))
    return in_terms or any(term.pair for term in cross.links + cross.sites)


def orbitals_of_matrix(builder: SetupBuilder, matrix: bool | tuple[str, ...]) -> list[Orbital]:
    known = {name: x for name, x in builder.model.sites.items() if isinstance(x, Orbital)}
    if matrix and not known:
        raise ValueError("matrix needs a model with an orbital")
    if isinstance(matrix, tuple):
        return [known[_checks.choice("orbital in matrix", name, known)] for name in matrix]
    return list(known.values()) if matrix else []


def components_of(builder: SetupBuilder, orbitals: list[Orbital]) -> dict[str, Operator]:
    """The ψ_a of G_ab = ⟨⟨ψ_a; ψ†_b⟩⟩, by label."""
    modes = [(d, spin) for d in orbitals for spin in spins_of(d)]
    found = {d.name + _ARROWS[spin]: annihilator_of(d, spin) for d, spin in modes}
    if has_pairs(builder):
        found |= {f"{d.name}†{_ARROWS[spin]}": annihilator_of(d, spin).dag for d, spin in modes}
    return found


def interactions_of(builder: SetupBuilder, orbitals: list[Orbital]) -> list[Operator] | None:
    """What each term has beyond single particles on the `orbitals` and the leads.

    It is None if that involves a lead.
    """
    found = [
        Operator({word: x for word, x in words_of(term).items() if _is_interaction(word, orbitals)})
        for term in builder.terms.values()
    ]
    sites = [factor.site for part in found for word in words_of(part) for factor in word]
    return None if any(isinstance(site, Channel) for site in sites) else found
