"""Tight-binding lattices and densities of states, from TRIQS's to xnrg's and back."""

from typing import Any, Literal, TypeAlias

import numpy as np
from triqs.dos import DOS
from triqs.lattice.tight_binding import TBLattice, TightBinding

from .. import _checks
from .._baths.table import Hybridization
from ..dmft._lattice import Lattice, arrays_of

TriqsLattice: TypeAlias = Any
Positions: TypeAlias = Literal["cartesian", "fractional"]

OF_TRIQS = DOS, TBLattice, TightBinding


def from_lattice(
    lattice: TriqsLattice, positions: Positions | None = None
) -> Lattice | Hybridization:
    """A lattice of TRIQS, as `lattice` or as `dos` for `xnrg.dmft.solve`.

    Parameters
    ----------
    lattice
        A `TBLattice` or a `TightBinding`, whose orbitals have no spin. It gives a
        `xnrg.dmft.Lattice` with the coupling `scale`. A `DOS` gives a table.
    positions
        How to read the positions of the orbitals, which only transport depends on. TRIQS leaves
        that open: its `TBSuperLattice` takes them as Cartesian, which is the default here, and its
        `TB_from_pythTB` as fractions of the lattice's vectors.

    Examples
    --------
    >>> from triqs.lattice.tight_binding import TBLattice
    >>> chain = TBLattice([(1, 0, 0)], {(1,): [[-0.5]], (-1,): [[-0.5]]})
    >>> xnrg.triqs.from_lattice(chain)
    Lattice(1 orbital, 1D, scale=1)
    """
    if not isinstance(lattice, OF_TRIQS):
        raise TypeError(
            f"lattice must be a TBLattice, a TightBinding or a DOS, not {_checks.shown(lattice)}"
        )
    if isinstance(lattice, DOS):
        return Hybridization(lattice.eps, lattice.rho, mirror=False)
    reading = _checks.choice("positions", positions or "cartesian", ("cartesian", "fractional"))
    own = lattice.tb if isinstance(lattice, TBLattice) else lattice
    cell = np.array(own.lattice.units)
    given = np.array([np.pad(x, (0, 3 - len(x))) for x in own.lattice.orbital_positions])
    fractions = given if reading == "fractional" else given @ np.linalg.inv(cell)
    if positions is None and not np.allclose(fractions, given):
        _checks.warn(
            "the positions of the orbitals are read as Cartesian, which matters for transport: "
            'pass positions="cartesian" or "fractional"'
        )
    hoppings = dict(zip(map(tuple, own.displ_vec), own.overlap_mat_vec, strict=True))
    return Lattice.from_hoppings(hoppings, cell=cell, positions=fractions)


def to_lattice(lattice: Lattice) -> TriqsLattice:
    """A `TBLattice` with the same H(k), and with Cartesian positions.

    Parameters
    ----------
    lattice
        An `xnrg.dmft.Lattice`, at the present values of its couplings.

    Examples
    --------
    >>> xnrg.triqs.to_lattice(xnrg.dmft.Lattice.square(0.25)).ndim
    2
    """
    if not isinstance(lattice, Lattice):
        raise TypeError(f"lattice must be an xnrg.dmft.Lattice, not {_checks.shown(lattice)}")
    own = arrays_of(lattice)
    size = 1 + max(np.flatnonzero(own.R.any(axis=0)), default=0)
    # TRIQS keeps only the first components of the vectors of a chain or a plane.
    size = 3 if own.cell[:size, size:].any() or own.cell[size:, :size].any() else size
    return TBLattice(
        [tuple(x) for x in own.cell[:size].tolist()],
        {tuple(R[:size].tolist()): H + 0j for R, H in zip(own.R, own.H, strict=True)},
        [tuple(x) for x in (own.positions @ own.cell).tolist()],
    )
