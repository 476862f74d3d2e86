"""The probes for G_ab and Σ_ab, between all orbitals, spins and, with pairs, holes."""

from .._models.algebra import Operator, Word, words_of
from .._models.sites import Channel, Fermion, Orbital, annihilator_of, spins_of
from .builder import SetupBuilder

_ARROWS = {"up": "↑", "down": "↓", "": ""}


def _is_interaction(word: Word) -> bool:
    return len(word) > 2 or not all(isinstance(factor.site, Fermion) for factor in word)


def _makes_pairs(word: Word) -> bool:
    raising = [factor.raises for factor in word if isinstance(factor.site, Fermion)]
    return raising.count(True) != raising.count(False)


def has_pairs(builder: SetupBuilder) -> bool:
    """Whether a term of the model or of its chains, however small, changes the charge."""
    cross, terms = builder.chains.cross, builder.terms.values()
    in_terms = any(_makes_pairs(word) for term in terms for word in words_of(term))
    return in_terms or any(term.pair for term in cross.links + cross.sites)


def components_of(builder: SetupBuilder) -> dict[str, Operator]:
    """The ψ_a of G_ab = ⟨⟨ψ_a; ψ†_b⟩⟩, by label."""
    orbitals = [site for site in builder.model.sites.values() if isinstance(site, Orbital)]
    if not orbitals:
        raise ValueError("matrix needs a model with an orbital")
    modes = [(d, spin) for d in orbitals for spin in spins_of(d)]
    found = {d.name + _ARROWS[spin]: annihilator_of(d, spin) for d, spin in modes}
    if has_pairs(builder):
        found |= {f"{d.name}†{_ARROWS[spin]}": annihilator_of(d, spin).dag for d, spin in modes}
    return found


def interactions_of(builder: SetupBuilder) -> list[Operator] | None:
    """What each term has beyond single particles; or None if that involves a lead."""
    found = [
        Operator({word: x for word, x in words_of(term).items() if _is_interaction(word)})
        for term in builder.terms.values()
    ]
    sites = [factor.site for part in found for word in words_of(part) for factor in word]
    return None if any(isinstance(site, Channel) for site in sites) else found
