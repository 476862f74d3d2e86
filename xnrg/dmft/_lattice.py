"""`Lattice`: a crystal as its user describes it."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .. import _checks
from .._types import Numbers, PathLike, Record, Unchecked
from ._tight_binding import TightBinding
from ._wannier import MAX_ENTRIES, MAX_ORBITALS, MAX_RANGE, first_unlike_its_adjoint, read_wannier90

Matrix: TypeAlias = complex | Sequence[Sequence[complex]] | np.ndarray
Hoppings: TypeAlias = Mapping[tuple[int, ...], Matrix]
Vectors: TypeAlias = Sequence[Sequence[float]] | np.ndarray
Couplings: TypeAlias = Mapping[str, tuple[float, Hoppings]]
Checked: TypeAlias = dict[tuple[int, ...], np.ndarray]

_HOME = (0, 0, 0)


def _vector(what: str, R: Unchecked) -> tuple[int, ...]:
    listed = R if isinstance(R, tuple) else (R,)
    if not 1 <= len(listed) <= 3:
        raise ValueError(f"each R of {what} must be up to three integers, not {_checks.shown(R)}")
    name = f"a component of R in {what}"
    whole = [_checks.integer(name, x, least=-MAX_RANGE, most=MAX_RANGE) for x in listed]
    return (*whole, *_HOME)[:3]


def _checked(what: str, hoppings: Unchecked) -> Checked:
    if not isinstance(hoppings, Mapping) or not hoppings:
        raise TypeError(f"{what} must be a dict from vectors R, such as (1, 0, 0), to matrices")
    found: Checked = {}
    for key, value in hoppings.items():
        R = _vector(what, key)
        try:
            matrix = np.atleast_2d(np.asarray(value, complex))
        except (TypeError, ValueError):
            matrix = np.empty(0)
        size = len(next(iter(found.values()), matrix))
        if matrix.shape != (size, size) or not size or not np.isfinite(matrix).all():
            raise ValueError(
                f"{what} must be finite square matrices of one size, and that at R = {key} is not"
            )
        if R in found:
            raise ValueError(f"{what} has R = {R} twice")
        found[R] = matrix
    if size > MAX_ORBITALS or len(found) * size**2 > MAX_ENTRIES:
        raise ValueError(f"{what} is limited to {MAX_ORBITALS} orbitals and {MAX_ENTRIES} numbers")
    largest = max(np.abs(x).max() for x in found.values())
    if message := first_unlike_its_adjoint(found, 1e-10 * largest):
        raise ValueError(f"{what}: {message}. Give both R and -R")
    return found


def _padded(name: str, rows: Unchecked, whole: np.ndarray) -> np.ndarray:
    """A lattice of fewer dimensions may leave out the rest."""
    if rows is None:
        return whole
    given = _checks.reals(name, rows, max_ndim=2)
    if given.ndim != 2 or given.shape[1] > 3:
        raise ValueError(f"{name} must be rows of up to three numbers")
    if len(given) != (wanted := given.shape[1] if name == "cell" else len(whole)):
        raise ValueError(f"{name} must have {wanted} rows, and has {len(given)}")
    whole[: len(given), : given.shape[1]] = given
    return whole


def _shell(*vectors: tuple[int, ...]) -> Hoppings:
    """A hopping of -1 along each of these, and back."""
    return {tuple(sign * x for x in R): -1.0 for R in vectors for sign in (1, -1)}


class Lattice:
    """A crystal, by the hoppings between its orbitals. Both spins hop alike.

    Pass it to `dmft.solve` as `lattice`. The class methods make the usual ones.

    Parameters
    ----------
    hoppings
        A dict from each vector R, of up to three integers, to the matrix H_mn(R) between the
        orbital m at the origin and the orbital n at R. H(-R) must be the adjoint of H(R). The
        energies may be absolute.
    couplings
        Further hoppings, each under a name that `wrt` takes: `{name: (value, hoppings)}`.
    cell
        The vectors of the lattice, as rows. By default they are the unit vectors. Only transport
        and the distances along a path depend on them.
    positions
        That of each orbital, in units of those vectors; by default zero. Only transport depends
        on them.

    Examples
    --------
    >>> chain = xnrg.dmft.Lattice({0: 1.5}, couplings={"t": (0.5, {1: -1, -1: -1})})
    >>> chain.replace(t=1.0).hamiltonian([0.5]).real
    array([[3.5]])
    """

    def __init__(
        self,
        hoppings: Hoppings,
        *,
        couplings: Couplings | None = None,
        cell: Vectors | None = None,
        positions: Vectors | None = None,
    ) -> None:
        fixed, terms, values = _checked("hoppings", hoppings), {}, {}
        if not isinstance(couplings or {}, Mapping):
            raise TypeError("couplings must map each name to a pair (value, hoppings)")
        size = len(next(iter(fixed.values())))
        for name, pair in (couplings or {}).items():
            if not (str(name).isidentifier() and isinstance(pair, tuple | list) and len(pair) == 2):
                raise TypeError(f"couplings must map a name to (value, hoppings), unlike {name!r}")
            values[name], terms[name] = _checks.number(name, pair[0]), _checked(name, pair[1])
            if len(next(iter(terms[name].values()))) != size:
                raise ValueError(f"the matrices of {name} must have {size} rows, as hoppings have")
        R = {x for own in (fixed, *terms.values()) for x in own} | {_HOME}
        vectors = sorted(R | {tuple(-x for x in own) for own in R})

        def array(own: Checked) -> np.ndarray:
            H = np.array([own.get(R, np.zeros((size, size))) for R in vectors], complex)
            return (H + H[::-1].conj().mT) / 2

        self._arrays = TightBinding(
            np.array(vectors),
            array(fixed),
            {name: array(x) for name, x in terms.items()},
            values,
            _padded("cell", cell, np.eye(3)),
            _padded("positions", positions, np.zeros((size, 3))),
        )
        if np.linalg.matrix_rank(self._arrays.cell) < 3:
            raise ValueError("the vectors of cell must be independent")

    @classmethod
    def from_hoppings(
        cls,
        hoppings: Hoppings,
        *,
        couplings: Couplings | None = None,
        cell: Vectors | None = None,
        positions: Vectors | None = None,
    ) -> "Lattice":
        """As the class itself, with the coupling `scale`, which is 1.

        It multiplies all of the `hoppings` but the orbitals' own energies.

        Parameters
        ----------
        hoppings, couplings, cell, positions
            As for the class.
        """
        given = _checked("hoppings", hoppings)
        home = given.get(_HOME, 0 * next(iter(given.values())))
        levels = np.diag(home.diagonal())
        if not isinstance(couplings or {}, Mapping) or "scale" in (couplings or {}):
            raise TypeError('couplings must map names other than "scale" to (value, hoppings)')
        every = {"scale": (1.0, given | {_HOME: home - levels}), **(couplings or {})}
        return cls({_HOME: levels}, couplings=every, cell=cell, positions=positions)

    @classmethod
    def from_wannier90(
        cls,
        path: PathLike,
        *,
        couplings: Couplings | None = None,
        cell: Vectors | None = None,
        positions: Vectors | None = None,
    ) -> "Lattice":
        """Read `NAME_hr.dat`, with `NAME_wsvec.dat` if that lies beside it.

        The orbitals must be without spin. The lattice has the coupling `scale`.

        Parameters
        ----------
        path
            The file `NAME_hr.dat`.
        couplings, cell, positions
            As for the class. The file has neither the cell nor the positions.
        """
        hoppings = read_wannier90(path)
        return cls.from_hoppings(hoppings, couplings=couplings, cell=cell, positions=positions)

    @classmethod
    def square(cls, t: float, t2: float = 0.0) -> "Lattice":
        """ε(k) = -2t (cos kx + cos ky) - 4 t2 cos kx cos ky.

        Parameters
        ----------
        t, t2
            The hoppings to the nearest and to the next neighbours, and names for `wrt`.
        """
        couplings = {"t": (t, _shell((1, 0), (0, 1))), "t2": (t2, _shell((1, 1), (1, -1)))}
        return cls({_HOME: 0.0}, couplings=couplings)

    @classmethod
    def cubic(cls, t: float) -> "Lattice":
        """ε(k) = -2t (cos kx + cos ky + cos kz).

        Parameters
        ----------
        t
            The hopping, and a name for `wrt`.
        """
        return cls({_HOME: 0.0}, couplings={"t": (t, _shell((1, 0, 0), (0, 1, 0), (0, 0, 1)))})

    @classmethod
    def triangular(cls, t: float) -> "Lattice":
        """With vectors at 60 degrees. For a positive t the band reaches from -6t to 3t.

        Parameters
        ----------
        t
            The hopping, and a name for `wrt`.
        """
        couplings = {"t": (t, _shell((1, 0), (0, 1), (1, -1)))}
        return cls({_HOME: 0.0}, couplings=couplings, cell=[[1, 0], [0.5, math.sqrt(0.75)]])

    @property
    def couplings(self) -> dict[str, float]:
        """The value of each."""
        return dict(self._arrays.values)

    def replace(self, **couplings: float) -> "Lattice":
        """The same lattice with other values of some couplings."""
        values, other = self.couplings, copy.copy(self)
        for name, value in couplings.items():
            values[_checks.choice("coupling", name, values)] = _checks.number(name, value)
        other._arrays = replace(self._arrays, values=values)
        return other

    def hamiltonian(self, k: Numbers) -> np.ndarray:
        """H(k) = Σ_R H(R) exp(2πi k·R).

        Parameters
        ----------
        k
            One momentum or an array of them, in units of the reciprocal vectors.
        """
        given = momenta("k", k)
        return self._arrays.at(given.reshape(-1, 3)).reshape(*given.shape[:-1], *self._shape)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._arrays.size, self._arrays.size

    def __repr__(self) -> str:
        own, size = self._arrays, self._arrays.size
        sizes = f"{size} orbital{'' if size == 1 else 's'}", f"{own.axes.sum()}D"
        return f"Lattice({', '.join([*sizes, *(f'{k}={x:g}' for k, x in own.values.items())])})"


def momenta(name: str, k: Unchecked) -> np.ndarray:
    """[..., 3], from up to three components."""
    given = np.atleast_1d(_checks.reals(name, k, max_ndim=None))
    if given.shape[-1] > 3:
        raise ValueError(f"each momentum of {name} has up to three components")
    return np.pad(given, [(0, 0)] * (given.ndim - 1) + [(0, 3 - given.shape[-1])])


def arrays_of(lattice: Lattice) -> TightBinding:
    return lattice._arrays


def lattice_from(data: Record) -> Lattice:
    """The inverse of `TightBinding.data`."""

    def hoppings(real: object, imag: object) -> Checked:
        return dict(zip(map(tuple, data["R"]), np.array(real) + 1j * np.array(imag), strict=True))

    couplings = {k: (data["values"][k], hoppings(*x)) for k, x in data["terms"].items()}
    cell, positions = data["cell"], data["positions"]
    return Lattice(hoppings(*data["fixed"]), couplings=couplings, cell=cell, positions=positions)
