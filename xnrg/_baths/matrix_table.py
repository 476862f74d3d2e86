"""A Hermitian matrix Γ_ab(ω), given as a table."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np

from .. import _checks
from .._types import Numbers, PathLike, Record
from .columns import warn_of_holes
from .ladder import without_rounding
from .matrix import MatrixBath, MatrixList, first_asymmetric, matrix_data, square_matrices
from .matrix_columns import omega_and_matrices
from .reader import read_table
from .registry import register_bath
from .table import Hybridization, interpolate, rising

Indices: TypeAlias = Literal["channel", "spin", "nambu"]
_ROUNDING = 1e-8  # of a negative eigenvalue, against the largest of the table
_NULL = 1e-10  # a direction with less than this share of the weight gets no chain
_SAMPLED, _MAX_NODES = 1e-5, 200_000  # the relative error to which a function is tabulated


def _checked(omega: np.ndarray, Gamma: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
    """Hermitian to the last digit."""
    if len(omega) < 2 or omega.min() >= 0 or omega.max() <= 0:
        raise ValueError(f"{where(0)}: omega must cover both sides of ω = 0, if with zeros")
    tiny = 1e-14 * np.abs(Gamma).max() * np.eye(Gamma.shape[1])
    if (i := first_asymmetric(Gamma + 1e8 * tiny, Gamma.conj().mT + 1e8 * tiny)) is not None:
        raise ValueError(
            f"{where(i)}: Gamma is not Hermitian at omega = {omega[i]:g}. It is i(Δ - Δ†)/2, "
            "for the retarded Δ"
        )
    Gamma = (Gamma + Gamma.conj().mT) / 2
    values = np.linalg.eigvalsh(Gamma)
    for i in np.flatnonzero(values[:, 0] < -_ROUNDING * np.abs(values).max())[:1]:
        raise ValueError(
            f"{where(i)}: Gamma has the negative eigenvalue {values[i, 0]:g} at omega = "
            f"{omega[i]:g}. It is i(Δ - Δ†)/2, for the retarded Δ"
        )
    if not Gamma.any():
        raise ValueError(f"{where(0)}: Gamma is zero here and everywhere else")
    return Gamma


def _tabulate(function: Callable[[float], MatrixList], D: float) -> tuple[np.ndarray, np.ndarray]:
    """Halve each cell until the function is linear in it."""

    def sample(omega: np.ndarray) -> np.ndarray:
        return square_matrices("the function's values", [function(x) for x in omega.tolist()])

    side = D * np.unique([*np.linspace(0, 1, 41)[1:] ** 1.01, *0.7 ** np.arange(130)])
    omega = np.concatenate([-side[::-1], side])
    Gamma = sample(omega)
    cells = np.delete(np.arange(len(omega) - 1), len(side) - 1)  # but the one across zero
    while cells.size:
        if len(omega) > _MAX_NODES:
            raise ValueError("the function is too rough to tabulate; give its values as arrays")
        middle, width = (omega[cells] + omega[cells + 1]) / 2, omega[cells + 1] - omega[cells]
        values = sample(middle)
        miss = np.linalg.norm(values - (Gamma[cells] + Gamma[cells + 1]) / 2, axis=(1, 2))
        # What counts is the weight that a cell misses, beside that of its energy scale.
        share = np.minimum(1.0, 30 * width / np.abs(middle)) ** 0.25
        rough = miss * share > _SAMPLED * np.linalg.norm(values, axis=(1, 2))
        rough &= width > 1e-13 * np.abs(middle)
        omega = np.insert(omega, cells + 1, middle)
        Gamma = np.insert(Gamma.astype(np.result_type(Gamma, values)), cells + 1, values, axis=0)
        firsts = (cells + np.arange(len(cells)))[rough]
        cells = np.sort(np.concatenate([firsts, firsts + 1]))
    return omega, Gamma


@register_bath("matrix")
class MatrixHybridization(MatrixBath):
    """A Hermitian Γ_ab(ω) between orbitals, linear between the points and zero outside.

    It fixes the hoppings to the bath. Pass it to `hybridize`, or as the `bath` of a built-in
    model. If the Γ(ω) share a null space, there are fewer chains than orbitals.

    Parameters
    ----------
    omega, Gamma
        Frequencies that rise or fall, and for each a matrix i(Δ - Δ†)/2, real or complex. A
        repeated frequency is a step.
    indices
        What a and b run over. "channel": the orbitals, with both spins alike. "spin": up and
        down of each orbital in turn. "nambu": d↑ and d†↓ of each orbital in turn.

    Examples
    --------
    >>> Gamma = [[0.02, 0.01], [0.01, 0.02]]
    >>> bath = xnrg.MatrixHybridization([-1, 1], [Gamma, Gamma])
    >>> list(xnrg.double_dot(eps=-0.1, U=0.2, bath=bath).sites)
    ['d1', 'd2', 'f1', 'f2']
    """

    def __init__(self, omega: Numbers, Gamma: MatrixList, *, indices: Indices = "channel") -> None:
        self.indices = _checks.choice("indices", indices, get_args(Indices))
        nodes, values = _checks.reals("omega", omega), square_matrices("Gamma", Gamma)
        if nodes.shape != values.shape[:1]:
            raise ValueError(f"Gamma has {len(values)} matrices, and omega {nodes.size} values")
        if indices != "channel" and values.shape[1] % 2:
            raise ValueError(f'indices="{indices}" needs matrices of even size')
        order = rising(nodes, "entry {}".format)
        values = _checked(nodes, values, "entry {}".format)[order]
        sizes = np.maximum(np.einsum("naa->n", values).real, 0.0)
        carrying = np.flatnonzero((sizes[:-1] + sizes[1:]) * np.diff(nodes[order]) > 0)
        if not carrying.size:
            raise ValueError("Gamma has no weight")
        band = slice(carrying[0], carrying[-1] + 2)
        self.omega, self.Gamma = nodes[order][band], values[band]
        self.omega.flags.writeable = self.Gamma.flags.writeable = False
        self._trace = Hybridization(self.omega, sizes[band], mirror=False)
        self.D = self._trace.D
        self._find_directions()

    def _find_directions(self) -> None:
        """`_hopping`[a, m] joins index a to the mode m of the first site."""
        sizes, axes = np.linalg.eigh(np.trapezoid(self.Gamma, self.omega, axis=0) / np.pi)
        live = sizes > _NULL * sizes[-1]
        hopping = axes[:, live] * np.sqrt(sizes[live])
        # The Hermitian root keeps every symmetry that Γ has.
        hopping = hopping @ axes.conj().T if live.all() else hopping
        self._hopping = without_rounding(hopping[None], np.abs(hopping).max(keepdims=True)[0])[0]
        self._in_pairs = self.indices != "channel" and bool(live.all())  # of modes
        self.channels = int(live.sum()) // 2 if self._in_pairs else int(live.sum())

    @classmethod
    def from_function(
        cls,
        function: Callable[[float], MatrixList],
        D: float = 1.0,
        *,
        indices: Indices = "channel",
    ) -> "MatrixHybridization":
        """Tabulate a function, to a relative error of about 1e-5.

        Parameters
        ----------
        function
            From one frequency between -D and D to the matrix Γ.
        D
            The half-bandwidth.
        indices
            As for the class.
        """
        if not callable(function):
            raise TypeError(f"function must be a function of ω, not {_checks.shown(function)}")
        return cls(*_tabulate(function, _checks.number("D", D, above=0)), indices=indices)

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        indices: Indices = "channel",
        columns: str | Sequence[str] | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
    ) -> "MatrixHybridization":
        """Read ω and the elements of Γ, or of Δ, from each line of a text file.

        Parameters
        ----------
        path
            A header may name the elements in any order, as `Gamma12` or `ImDelta12`, and one
            triangle is enough. Without a header they follow ω row by row.
        indices
            As for the class.
        columns
            A name for each column, in place of a header: `"omega Gamma11 Gamma12 Gamma22"`.
        decimal, encoding
            By default they are recognized.
        """
        table = read_table(path, decimal, encoding)
        omega, reading = omega_and_matrices(table, columns)
        rising(omega, table.where)
        try:
            Gamma = _checked(omega, reading.Gamma, table.where)
        except ValueError:
            if not (reading.is_physical and reading.Gamma.any() and len(omega) > 1):
                raise
            Gamma = _checked(omega, reading.cleaned(omega), table.where)
        warn_of_holes(table, omega, np.einsum("naa->n", Gamma).real)
        return cls(omega, Gamma, indices=indices)

    def _density(self, omega: np.ndarray) -> np.ndarray:
        """That of the first site, as [..., m, m]. Its integral is 1."""
        return interpolate(self.omega, self._normalized, omega)

    @cached_property
    def _normalized(self) -> np.ndarray:
        inverse = np.linalg.pinv(self._hopping)
        return inverse @ self.Gamma @ inverse.conj().T / np.pi

    @cached_property
    def _gap(self) -> float:
        """The |ω| below which a table with Nambu blocks has no weight."""
        trace, omega = self._trace.Gamma, self._trace.omega
        carrying = np.flatnonzero((trace[:-1] + trace[1:]) * np.diff(omega) > 0)
        low, high = omega[carrying], omega[carrying + 1]
        nearest = np.where(low * high <= 0, 0.0, np.minimum(np.abs(low), np.abs(high))).min()
        return float(nearest) if self.indices == "nambu" and self._in_pairs else 0.0

    def _describe(self) -> Record:
        table = {"omega": self.omega.tolist(), "Gamma": matrix_data(self.Gamma)}
        return {"kind": "MatrixHybridization", **table, "indices": self.indices}

    def __repr__(self) -> str:
        points, size = self.Gamma.shape[:2]
        shape = f"{size} × {size} over {self.indices}"
        return f"MatrixHybridization({points} points, {shape}, D={self.D:g})"
