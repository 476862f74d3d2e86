"""Operators, from TRIQS's to xnrg's and back."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import triqs.operators

from .. import _checks
from .._models.algebra import Factor, Operator, Word, largest_coefficient, words_of
from .._models.sites import Orbital
from .._types import Unchecked
from ._layout import BlockLayout, GfStruct, Index

TriqsOperator: TypeAlias = Any

ROUNDING = 1e-13  # of the largest coefficient. TRIQS's rotations of U leave terms of that size
EQUAL = 1e-10  # the same for a difference, in which many such terms add up


def cleaned(operator: Operator, rounding: float) -> Operator:
    """Without the real and imaginary parts that are no larger than the `rounding`."""
    return Operator(
        {
            word: complex(*(x if abs(x) > rounding else 0.0 for x in (value.real, value.imag)))
            for word, value in words_of(operator).items()
        }
    )


def converted(what: str, operator: Unchecked, layout: BlockLayout) -> Operator:
    if not isinstance(operator, triqs.operators.Operator):
        raise TypeError(f"{what} must be an operator of TRIQS, not {_checks.shown(operator)}")
    modes, words = dict(zip(layout.indices, layout.modes, strict=True)), dict[Word, complex]()
    for monomial, value in operator:
        factors = []
        for creates, index in monomial:
            mode = modes.get(Index(str(index[0]), index[1])) if len(index) == 2 else None
            if mode is None:
                raise ValueError(
                    f"{what} acts on the index {tuple(index)}, which gf_struct lacks: its blocks "
                    f"and their sizes are {layout.gf_struct}"
                )
            factors.append(Operator({(mode._replace(raises=creates),): 1}))
        for word, x in words_of(math.prod(factors, start=Operator() + value)).items():
            words[word] = words.get(word, 0) + x
    return cleaned(Operator(words), ROUNDING * largest_coefficient(Operator(words)))


def is_small(difference: Operator, operator: Operator) -> bool:
    """Whether rounding in the `operator` explains it."""
    return largest_coefficient(difference) <= EQUAL * largest_coefficient(operator)


def hamiltonian(what: str, operator: Unchecked, layout: BlockLayout) -> Operator:
    """A term that is Hermitian to the last digit, and keeps the number of particles."""
    found = converted(what, operator, layout)
    if not is_small(found - (adjoint := found.dag), found):
        raise ValueError(f"{what} is not Hermitian")
    if any(2 * sum(x.raises for x in word) != len(word) for word in words_of(found)):
        raise ValueError(
            f"{what} changes the number of particles, and a BlockGf has no place for the anomalous "
            "G: write the model in Nambu form, with the holes of spin down as particles"
        )
    return (found + adjoint) / 2


def one_particle_matrix(operator: Operator, layout: BlockLayout) -> np.ndarray:
    """[mode, mode]: the coefficients of c†_a c_b, in normal order."""
    words, modes = words_of(operator), layout.modes
    return np.array([[words.get((a.adjoint(), b), 0j) for b in modes] for a in modes])


def bilinear(matrix: np.ndarray, layout: BlockLayout) -> Operator:
    """The inverse of `one_particle_matrix`."""
    modes = layout.modes
    return Operator({(modes[a].adjoint(), modes[b]): x for (a, b), x in np.ndenumerate(matrix)})


def levels_of(operator: Unchecked, layout: BlockLayout) -> np.ndarray:
    """The matrix of an `h_loc0`."""
    found = Operator() if operator is None else hamiltonian("h_loc0", operator, layout)
    if any(len(word) > 2 for word in words_of(found)):
        raise ValueError("h_loc0 holds an interaction, which belongs in h_int")
    matrix = one_particle_matrix(found, layout)
    layout.refuse_between_blocks("h_loc0", matrix, 0.0)
    return matrix


def in_triqs(operator: Operator, layout: BlockLayout) -> TriqsOperator:
    indices, found = (
        dict(zip(layout.modes, layout.indices, strict=True)),
        triqs.operators.Operator(),
    )

    def factor(x: Factor) -> TriqsOperator:
        if (index := indices.get(x._replace(raises=False))) is None:
            raise ValueError(
                f"the operator acts on {x.site!r}, and gf_struct stands for the orbitals "
                f"{[d.name for d in layout.orbitals]}: pass others as orbitals. TRIQS has no "
                "spins and no bosons"
            )
        return (triqs.operators.c_dag if x.raises else triqs.operators.c)(*index)

    for word, x in words_of(operator).items():
        found += math.prod(map(factor, word), start=x if x.imag else x.real)
    return found


def _with_orbitals(gf_struct: Unchecked, orbitals: Unchecked) -> BlockLayout:
    layout = BlockLayout.of(gf_struct)
    if orbitals is not None:
        own = list(orbitals) if isinstance(orbitals, Sequence) else [orbitals]
        if not all(isinstance(d, Orbital) for d in own) or len({d.name for d in own}) < len(own):
            raise TypeError(f"orbitals must be different Orbitals, not {_checks.shown(orbitals)}")
        layout = replace(layout, named=own)
        if len(layout.modes) != len(layout.indices):
            raise ValueError(
                f"orbitals have {len(layout.modes)} modes, and gf_struct {len(layout.indices)}"
            )
    return layout


def from_operator(
    operator: TriqsOperator, gf_struct: GfStruct, orbitals: Sequence[Orbital] | None = None
) -> Operator:
    """An operator of TRIQS as one of xnrg, such as a term of `local` in `xnrg.dmft.solve`.

    Parameters
    ----------
    operator
        On the indices of `gf_struct`.
    gf_struct
        Blocks with names such as "up" and "down" are the two spins. Otherwise the first half of
        the indices has spin up. An odd number has no spin.
    orbitals
        Those to act on. By default they are named d, or d1, d2 and so on.

    Examples
    --------
    >>> from triqs.operators import n
    >>> xnrg.triqs.from_operator(2 * n("up", 0) * n("dn", 0), [("up", 1), ("dn", 1)])
    2 d†↑ d†↓ d↓ d↑
    """
    return converted("operator", operator, _with_orbitals(gf_struct, orbitals))


def to_operator(
    operator: Operator, gf_struct: GfStruct, orbitals: Sequence[Orbital] | None = None
) -> TriqsOperator:
    """The inverse of `from_operator`.

    Parameters
    ----------
    operator
        One of xnrg, which acts on orbitals alone.
    gf_struct, orbitals
        As for `from_operator`.

    Examples
    --------
    >>> print(xnrg.triqs.to_operator(xnrg.Orbital("d").Sp, [("up", 1), ("dn", 1)]))
    1*c_dag('up',0)*c('dn',0)
    """
    if not isinstance(operator, Operator):
        raise TypeError(f"operator must be an operator of xnrg, not {_checks.shown(operator)}")
    return in_triqs(operator, _with_orbitals(gf_struct, orbitals))
