"""An operator's reduced blocks in one flat array, with the algebra of matrices."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from .. import _kernels as kernels
from .._arrays import Array, Backend
from .._kernels import tiles
from .._kernels.tiles import ACROSS, COLUMNS, DOWN, OFFSET, ROWS, Sink, Tiles, table_of
from .blocks import Blocks
from .states import Pattern, Sectors, States
from .symmetry import Component, Sector


@lru_cache(maxsize=1024)
def _renumbering(pattern: Pattern, sectors: Sectors) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """The pattern on other sectors, with the old numbers of its blocks and sectors, or -1."""
    old = np.array([pattern.sectors.index.get(label, -1) for label in sectors.labels], int)
    new = sectors.pattern(pattern.rank)
    return new, pattern.find(old[new.bra], old[new.ket], new.copy), old


class BlockMatrix:
    """`data` is [..., batch, element], and `table` says where the blocks of the `pattern` lie.

    `@` is the product of matrices, of which one must be a scalar of the symmetry. `*` multiplies
    element by element: with a number, with a matrix, or with an array [..., batch, 1]. An index
    applies to the axes in front of the batch. `H` and `window` are views, which copy nothing.
    """

    __slots__ = ("backend", "columns", "data", "pattern", "rows", "table")
    __array_ufunc__ = None

    def __init__(
        self,
        backend: Backend,
        pattern: Pattern,
        rows: States,
        columns: States,
        data: Array,
        table: np.ndarray | None = None,
    ) -> None:
        self.backend, self.pattern, self.rows, self.columns = backend, pattern, rows, columns
        self.data, self.table = (
            data,
            rows.packed(pattern, columns).table if table is None else table,
        )

    @classmethod
    def zeros(
        cls, backend: Backend, pattern: Pattern, rows: States, columns: States, *front: int
    ) -> "BlockMatrix":
        size = rows.packed(pattern, columns).size
        return cls(backend, pattern, rows, columns, backend.zeros(*front, size))

    @classmethod
    def uploaded(
        cls, backend: Backend, states: States, rank: Sector, blocks: Blocks, *front: int
    ) -> "BlockMatrix":
        """From host blocks, which are zero where they are missing."""
        pattern = states.sectors.pattern(rank)
        table, size, _ = states.packed(pattern, states)
        flat = np.zeros((*front, size), complex if backend.complex else float)
        for name, start in zip(pattern.places, table[:, OFFSET].tolist(), strict=True):
            if name in blocks:
                own = blocks[name].reshape(*blocks[name].shape[:-2], -1)
                flat[..., start : start + own.shape[-1]] = own
        return cls(backend, pattern, states, states, backend.upload(flat))

    def blocks(self) -> Blocks:
        """Those that are not empty, each as an array [..., batch, row, column]."""
        data, table = (packed := self.packed()).data, packed.table[:, :3].tolist()
        reshape = np.reshape if isinstance(data, np.ndarray) else self.backend.xp.reshape
        return {
            name: reshape(data[..., start : start + m * n], (*data.shape[:-1], m, n))
            for name, (start, m, n) in zip(self.pattern.places, table, strict=True)
            if m and n
        }

    def map_data(self, function: Callable[[Array], Any]) -> "BlockMatrix":
        """With the same table. `map_arrays` finds the array by this method."""
        return self.with_data(function(self.data))

    def with_data(self, data: Array) -> "BlockMatrix":
        return BlockMatrix(self.backend, self.pattern, self.rows, self.columns, data, self.table)

    def __getitem__(self, index: Any) -> "BlockMatrix":
        index = (*index, ...) if isinstance(index, tuple) else (index, ...)
        return self.map_data(lambda data: data[index])

    def on(self, backend: Backend) -> "BlockMatrix":
        """In the precision of another step."""
        if backend is self.backend:
            return self
        data = backend.cast(self.data)
        return BlockMatrix(backend, self.pattern, self.rows, self.columns, data, self.table)

    def real(self, backend: Backend) -> "BlockMatrix":
        """The real part, on a real `backend`."""
        data = backend.xp.asarray(self.backend.real(self.data), copy=True)
        return BlockMatrix(backend, self.pattern, self.rows, self.columns, data, self.table)

    def _sink(self, start: Array = None) -> Sink:
        table, size, _ = self.rows.packed(self.pattern, self.columns)
        return Sink(table, size, start)

    def _with(self, data: Array) -> "BlockMatrix":
        """The same blocks, packed, with other elements."""
        return BlockMatrix(self.backend, self.pattern, self.rows, self.columns, data)

    def _tiles(self, blocks: np.ndarray | None = None) -> Tiles:
        return Tiles(self.data, self.table if blocks is None else self.table.take(blocks, axis=0))

    def _is_packed(self) -> bool:
        table, size, _ = self.rows.packed(self.pattern, self.columns)
        return self.table is table and self.data.shape[-1] == size

    def copy(self, factors: np.ndarray | None = None) -> "BlockMatrix":
        """Packed, and with a factor for each block."""
        return self._with(kernels.collect(self.backend, self._tiles(), self._sink(), factors))

    def packed(self) -> "BlockMatrix":
        """With its blocks one after another, and nothing else in its array."""
        return self if self._is_packed() else self.copy()

    @property
    def T(self) -> "BlockMatrix":
        table = self.table if self.pattern.scalar else self.table[self.pattern.from_mirrored]
        pattern, table = self.pattern.mirrored, tiles.transposed(table)
        return BlockMatrix(self.backend, pattern, self.columns, self.rows, self.data, table)

    def conj(self) -> "BlockMatrix":
        return self.map_data(self.backend.conj) if self.backend.complex else self

    @property
    def H(self) -> "BlockMatrix":
        """The adjoint of each block. That of a tensor has factors besides: see `adjoint`."""
        return self.conj().T

    def window(self, rows: States, columns: States) -> "BlockMatrix":
        """The part between states that it has."""
        if rows is self.rows and columns is self.columns:
            return self
        pattern, tops, lefts = self.pattern, self.rows.starts, self.columns.starts
        if rows.sectors is pattern.sectors:
            table = self.table.copy()
        else:
            pattern, blocks, old = _renumbering(pattern, rows.sectors)
            table = (
                self.table.take(blocks, axis=0)
                if len(self.table)
                else np.ones((len(blocks), 5), np.int64)
            )
            tops, lefts = tops[old], lefts[old]
        if rows.starts is not tops:
            table[:, OFFSET] += (rows.starts - tops)[pattern.bra] * table[:, DOWN]
        if columns.starts is not lefts:
            table[:, OFFSET] += (columns.starts - lefts)[pattern.ket] * table[:, ACROSS]
        if rows is not self.rows:
            table[:, ROWS] = rows.sizes[pattern.bra]
        if columns is not self.columns:
            table[:, COLUMNS] = columns.sizes[pattern.ket]
        return BlockMatrix(self.backend, pattern, rows, columns, self.data, table)

    def plus(self, part: "BlockMatrix", factor: float = 1.0) -> "BlockMatrix":
        """Add a matrix between some of its states. This one is used up."""
        whole = self.packed()
        _, size, start = whole._sink(whole.data)
        out = Sink(whole.window(part.rows, part.columns).table, size, start)
        factors = None if factor == 1 else np.full(len(part.table), factor)
        return self._with(kernels.collect(self.backend, part._tiles(), out, factors))

    def adjoint(self) -> "BlockMatrix":
        """The reduced blocks of the adjoint tensor, if this is the first component."""
        filled = self.table[:, ROWS] * self.table[:, COLUMNS] > 0
        sources, targets, factors = self.pattern.to_adjoint(filled)
        pattern = self.pattern.mirrored
        table, size, _ = self.columns.packed(pattern, self.rows)
        source = Tiles(self.conj().data, tiles.transposed(self.table[sources]))
        data = kernels.collect(self.backend, source, Sink(table[targets], size), factors)
        return BlockMatrix(self.backend, pattern, self.columns, self.rows, data)

    def completed(self, sign: float) -> "BlockMatrix":
        """From the lower blocks of a tensor that is `sign` times its `adjoint`, all of them."""
        lower, pattern = self.pattern, self.pattern.sectors.pattern(self.pattern.rank)
        table, size, _ = self.rows.packed(pattern, self.columns)
        data = kernels.collect(self.backend, self._tiles(), Sink(table[lower.in_whole], size))
        sources, targets, factors = lower.to_adjoint(lower.bra > lower.ket)
        source = Tiles(self.conj().data, tiles.transposed(self.table[sources]))
        out = Sink(table[targets], size, data)
        data = kernels.collect(self.backend, source, out, sign * factors)
        return BlockMatrix(self.backend, pattern, self.rows, self.columns, data)

    def widened(self, rows: States, columns: States) -> "BlockMatrix":
        """Between more states, with zeros. Without more, it is this matrix itself."""
        if (rows.key, columns.key) == (self.rows.key, self.columns.key):
            return self
        size = rows.packed(self.pattern, columns).size
        empty = BlockMatrix(self.backend, self.pattern, rows, columns, None)
        out = Sink(empty.window(self.rows, self.columns).table, size)
        return empty._with(kernels.collect(self.backend, self._tiles(), out))

    def _alike(self, other: "BlockMatrix") -> None:
        shapes = [(x.pattern, x.rows.key, x.columns.key) for x in (self, other)]
        assert shapes[0] == shapes[1], "the matrices are between different states"

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        self._alike(other)
        return self._with(self.packed().data + other.packed().data)

    def __sub__(self, other: "BlockMatrix") -> "BlockMatrix":
        self._alike(other)
        return self._with(self.packed().data - other.packed().data)

    def __neg__(self) -> "BlockMatrix":
        return self._with(-self.packed().data)

    def __mul__(self, other: "BlockMatrix | float | Array") -> "BlockMatrix":
        if isinstance(other, BlockMatrix):
            self._alike(other)
            other = other.packed().data
        elif isinstance(other, float) and abs(other - 1) < 1e-15:
            return self
        return self._with(self.packed().data * other)

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> "BlockMatrix":
        return self * (1 / number)

    def elementwise(self, function: Callable[[Array], Array]) -> "BlockMatrix":
        return self._with(function(self.packed().data))

    def __matmul__(self, other: "BlockMatrix | Diagonal") -> "BlockMatrix":
        return product(self, other)

    def _of_vector(self, vector: "Diagonal", rows: bool) -> Tiles:
        """Tiles like its own, in which the elements are those of the row, or of the column."""
        starts = (
            self.rows.starts[self.pattern.bra] if rows else self.columns.starts[self.pattern.ket]
        )
        data = vector.data
        if data.dtype != self.data.dtype:
            data = self.backend.xp.astype(data, self.data.dtype)
        return Tiles(data, table_of(starts, 0, 0, int(rows), int(not rows)))

    def plus_diagonal(self, diagonal: "Diagonal | Array") -> "BlockMatrix":
        """For a square scalar, which is used up. An array [..., batch, 1] times the identity."""
        whole = self.packed()
        out = Sink(tiles.diagonals(whole.table), whole.data.shape[-1], whole.data)
        if isinstance(diagonal, Diagonal):
            source = self._of_vector(diagonal, rows=True)
        else:
            source = tiles.repeated(diagonal, len(out.table))
        return self._with(kernels.collect(self.backend, source, out))

    def diagonal(self) -> "Diagonal":
        """That of a square scalar. It is zero on the other states of the shell."""
        out = Sink(table_of(self.rows.starts, 1, self.rows.sizes, 0, 1), self.rows.length)
        source = Tiles(self.data, tiles.transposed(tiles.diagonals(self.table)))
        return Diagonal(kernels.collect(self.backend, source, out))

    def row_dots(self, other: "BlockMatrix") -> "Diagonal":
        """Re Σ_j conj(self[i, j]) other[i, j]: the real diagonal of other @ self.H."""
        self._alike(other)
        bra, backend = self.pattern.bra, self.backend
        table = table_of(self.rows.starts[bra], 1, self.rows.sizes[bra], 0, 1)
        out = Sink(table, self.rows.length)
        return Diagonal(
            backend.real(kernels.row_dots(backend, self.conj()._tiles(), other._tiles(), out))
        )

    def column_dots(self, other: "BlockMatrix") -> "Diagonal":
        """The real diagonal of self.H @ other."""
        return self.T.row_dots(other.T)

    def column_sums(self, other: "BlockMatrix") -> Array:
        """Σ_i self[i, j] other[i, j], as a vector over the columns of a scalar."""
        self._alike(other)
        table = table_of(self.columns.starts, 1, self.columns.sizes, 0, 1)
        out = Sink(table, self.columns.length)
        return kernels.row_dots(self.backend, self.T._tiles(), other.T._tiles(), out)

    def contracted(self, other: "BlockMatrix", plus: "BlockMatrix | None" = None) -> "BlockMatrix":
        """The scalar self @ other.H, summed over the kets of the blocks. `plus` is used up."""
        assert (self.pattern, self.columns.key) == (other.pattern, other.columns.key)
        scalar = self.pattern.sectors.scalar
        table, size, _ = self.rows.packed(scalar, other.rows)
        out = Sink(table.take(self.pattern.bra, axis=0), size, plus and plus.packed().data)
        right = Tiles(other.conj().data, tiles.transposed(other.table))
        data = kernels.multiply(self.backend, self._tiles(), right, out)
        return BlockMatrix(self.backend, scalar, self.rows, other.rows, data)


class Diagonal:
    """A diagonal matrix on all states of a shell, as `data[..., batch, state]`."""

    __slots__ = ("data",)

    def __init__(self, data: Array) -> None:
        self.data = data

    def map_data(self, function: Callable[[Array], Any]) -> "Diagonal":
        return Diagonal(function(self.data))

    def window(self, rows: States, columns: States) -> "Diagonal":
        return self

    def __add__(self, other: "Diagonal") -> "Diagonal":
        return Diagonal(self.data + other.data)

    def __matmul__(self, other: BlockMatrix) -> BlockMatrix:
        return product(self, other)


Scalar: TypeAlias = BlockMatrix | Diagonal  # an operator that the symmetry leaves as it is
DeviceTensor: TypeAlias = dict[Component, BlockMatrix]


def product(
    left: Scalar,
    right: Scalar,
    plus: BlockMatrix | None = None,
    factor: float = 1.0,
    hermitian: bool = False,
) -> BlockMatrix:
    """`plus` + factor · left @ right, for which `plus` is used up.

    If the square blocks of the product are `hermitian`, half of them may be copied.
    """
    start = plus and plus.packed().data
    if isinstance(left, Diagonal) or isinstance(right, Diagonal):
        vector, matrix = (left, right) if isinstance(left, Diagonal) else (right, left)
        assert isinstance(vector, Diagonal) and isinstance(matrix, BlockMatrix)
        factors = None if factor == 1 else np.full(len(matrix.table), factor)
        scales, out = matrix._of_vector(vector, rows=vector is left), matrix._sink(start)
        return matrix._with(kernels.collect(matrix.backend, matrix._tiles(), out, factors, scales))
    assert left.columns.key == right.rows.key, "the matrices do not meet in the same states"
    if left.pattern.scalar:
        pattern = right.pattern
        a, b = left._tiles(None if pattern.scalar else pattern.bra), right._tiles()
    else:
        assert right.pattern.scalar
        pattern = left.pattern
        a, b = left._tiles(), right._tiles(pattern.ket)
    table, size, _ = left.rows.packed(pattern, right.columns)
    factors = None if factor == 1 else np.full(len(table), factor)
    data = kernels.multiply(left.backend, a, b, Sink(table, size, start), factors, hermitian)
    return BlockMatrix(left.backend, pattern, left.rows, right.columns, data)


def outer_sum(
    backend: Backend,
    pattern: Pattern,
    rows: States,
    columns: States,
    of_row: Array,
    of_column: Array | None = None,
    sign: float = -1.0,
) -> BlockMatrix:
    """The elements of_row[i] + sign · of_column[j]. Both are vectors over the shell.

    Without `of_column`, they are the same.
    """
    table, size, _ = rows.packed(pattern, columns)
    data, shift = (
        (of_row, 0) if of_column is None else (backend.join([of_row, of_column], -1), rows.length)
    )
    count = len(table)
    source = np.zeros((2 * count, 5), np.int64)
    source[:count, OFFSET], source[:count, DOWN] = rows.starts[pattern.bra], 1
    source[count:, OFFSET], source[count:, ACROSS] = columns.starts[pattern.ket] + shift, 1
    out, factors = Sink(np.concatenate([table, table]), size), np.repeat([1.0, sign], count)
    found = kernels.collect(backend, Tiles(data, source), out, factors)
    return BlockMatrix(backend, pattern, rows, columns, found)
