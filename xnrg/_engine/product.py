"""The product of the kept states with a new site, and operators on it.

An operator on the product is never built. It stays a list of entries, each a block of an old
operator (or the identity) times a coefficient, placed at one row part and one column part.
"""

from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, Backend
from .._symmetry.blocks import Pair, Tensor
from .._symmetry.symmetry import NEGLIGIBLE, Component, Sector
from .problem import ChainSite, Couplings, Problem

Span: TypeAlias = tuple[int, int]
Entries: TypeAlias = dict[Span, list[tuple[Span, Any, Array]]]  # rows -> (columns, factor, block)
Lifted: TypeAlias = dict[Component, dict[Pair, Entries]]

# From this size on, writing each entry twice is cheaper than adding the whole adjoint.
_MIRRORED = 96
_STRIP = 96  # rows of one product; thinner ones slow BLAS down


def times(factor: Any, array: Array) -> Array:
    return array if isinstance(factor, float) and abs(factor - 1.0) < 1e-15 else factor * array


class Product:
    """`parts[J][K, s]` is the span in new sector J of old sector K times site multiplet s."""

    def __init__(
        self, problem: Problem, backend: Backend, old: dict[Sector, int], N: int, site: ChainSite
    ) -> None:
        self.problem, self.backend, self.symmetry = problem, backend, problem.symmetry
        self.old, self.N, self.site = old, N, site
        self.parts: dict[Sector, dict[tuple[Sector, int], Span]] = {}
        sizes: dict[Sector, int] = {}
        for s, label in enumerate(site.multiplets):
            for sector, size in old.items():
                for new in self.symmetry.fuse(sector, label):
                    start = sizes.get(new, 0)
                    sizes[new] = start + size
                    self.parts.setdefault(new, {})[sector, s] = (start, start + size)
        self.sizes = dict(sorted(sizes.items()))
        self.cubes = sum(size**3 for size in sizes.values())
        self.starts = dict(
            zip(self.sizes, accumulate(self.sizes.values(), initial=0), strict=False)
        )

    def _plan(self, bra: Sector, ket: Sector, rank: Sector, name: Any, total: Sector) -> list[Any]:
        """Where old block (bra, ket) times a site tensor lands. Steps and points share plans."""
        key = (bra, ket, rank, name, total)
        if key not in self.site.plans:
            symmetry, labels = self.symmetry, self.site.multiplets
            (site_rank, _), elements = self.site.tensors[name]
            plan = []
            for (i, j), element in elements.items():
                for new_ket in symmetry.fuse(ket, labels[j]):
                    reached = symmetry.fuse(new_ket, total)
                    for new_bra in symmetry.fuse(bra, labels[i]):
                        if new_bra in reached:
                            factor = element * symmetry.lift(
                                bra,
                                ket,
                                rank,
                                labels[i],
                                labels[j],
                                site_rank,
                                new_bra,
                                new_ket,
                                total,
                            )
                            if abs(factor) > NEGLIGIBLE:
                                plan.append(((new_bra, new_ket), (bra, i), (ket, j), factor))
            self.site.plans[key] = plan
        return self.site.plans[key]

    def _add(
        self, out: Lifted, blocks: Any, rank: Sector, name: Any, part: Component, factor: Any = 1.0
    ) -> None:
        target, parts = out.setdefault(part, {}), self.parts
        for (bra, ket), block in blocks.items():
            for pair, row, column, value in self._plan(bra, ket, rank, name, part[0]):
                entry = (parts[pair[1]][column], value * factor, block)
                target.setdefault(pair, {}).setdefault(parts[pair[0]][row], []).append(entry)

    def _coefficient(self, values: np.ndarray) -> Any:
        if (values == values[0]).all():
            return float(values[0])
        return self.backend.upload(values[:, None, None])

    def lift(self, tensor: Tensor, odd: bool = False) -> Lifted:
        """An operator on the older sites."""
        out: Lifted = {}
        for part, blocks in tensor.items():
            self._add(out, blocks, part[0], "parity" if odd else "one", part)
        return out

    def on_site(self, name: Any, factor: Any = 1.0, out: Lifted | None = None) -> Lifted:
        """An operator on the new site."""
        out = {} if out is None else out
        identity = {(sector, sector): None for sector in self.old}
        self._add(out, identity, self.symmetry.trivial, name, self.site.tensors[name][0], factor)
        return out

    def add_onsite(self, out: Lifted, couplings: Couplings, unit: Any = 1.0) -> None:
        for mode in self.site.modes:
            if (values := couplings.onsite[:, self.N, mode]).any():
                self.on_site(("number", mode), self._coefficient(values / unit), out)

    def half_hopping(
        self, couplings: Couplings, ends: dict[int, Tensor], unit: Any = 1.0
    ) -> Lifted:
        """Σ t f†_old f_new, without its adjoint. `ends` holds each flavour's f†_old."""
        out: Lifted = {}
        symmetry = self.symmetry
        for flavour in self.site.flavours:
            values = couplings.hopping[:, self.N - 1, self.problem.flavours[flavour]].sum(axis=-1)
            (site_rank, site_q), _ = self.site.tensors["hop", flavour]
            for (rank, q), blocks in ends.get(flavour, {}).items() if values.any() else ():
                # The whole sum is a scalar, so only the scalar part of each mode's term counts.
                share = symmetry.clebsch(rank, site_rank, symmetry.trivial)[q, site_q, 0]
                factor = self._coefficient(share * values / unit)
                self._add(out, blocks, rank, ("hop", flavour), symmetry.scalar, factor)
        return out

    def add_hopping(self, out: Lifted, couplings: Couplings, ends: dict[int, Tensor]) -> None:
        for part, half in self.half_hopping(couplings, ends).items():
            for pair, entries in half.items():
                target = out.setdefault(part, {}).setdefault(pair, {})
                for rows, row in entries.items():
                    for columns, factor, block in row:
                        target.setdefault(rows, []).append((columns, factor, block))
                        target.setdefault(columns, []).append(
                            (rows, factor, self.backend.dagger(block))
                        )

    def ends(self, old: dict[int, Tensor], renew: bool = True) -> dict[int, Lifted]:
        """f† of the last site of each flavour. A tangent has no part on the new site."""
        fresh = self.site.flavours
        ends = {i: self.lift(tensor, odd=True) for i, tensor in old.items() if i not in fresh}
        return ends | {i: self.on_site(("create", i)) for i in fresh if renew}

    def hamiltonian(self, half: Entries, diagonal: Array) -> Array:
        """The given diagonal, plus the entries `half` and their adjoints."""
        backend, (batch, size) = self.backend, diagonal.shape
        flat = backend.zeros(batch, size * size)
        small = size < _MIRRORED
        flat[:, :: size + 1] = diagonal / 2 if small else diagonal
        matrix = backend.xp.reshape(flat, (batch, size, size))
        for (top, bottom), row in half.items():
            for (left, right), factor, block in row:
                dense = times(factor, backend.eye(right - left) if block is None else block)
                matrix[:, top:bottom, left:right] += dense
                if not small:
                    matrix[:, left:right, top:bottom] += backend.dagger(dense)
        return matrix + backend.dagger(matrix) if small else matrix

    def apply(self, entries: Entries, right: Array) -> dict[Span, Array]:
        """`entries @ right`, by the spans of rows that it fills."""
        image: dict[Span, Array] = {}
        for span in sorted(entries):
            for (start, stop), factor, block in entries[span]:
                piece = right[:, start:stop, :]
                if block is None:
                    piece = times(factor, piece)
                elif span[1] - span[0] < piece.shape[-1]:
                    piece = times(factor, block) @ piece
                else:
                    piece = times(factor, block @ piece)
                image[span] = image[span] + piece if span in image else piece
        return image

    def overlap(self, left: Array, image: dict[Span, Array], hermitian: bool = False) -> Array:
        """left† @ image. Of a large `hermitian` result, little more than half is multiplied out."""
        concat, spans, pieces = self.backend.xp.concat, list(image), list(image.values())
        whole = pieces[0] if len(pieces) == 1 else concat(pieces, axis=1)
        if spans[-1][1] - spans[0][0] == whole.shape[1]:
            left = left[:, spans[0][0] : spans[-1][1], :]
        else:
            left = concat([left[:, start:stop, :] for start, stop in spans], axis=1)
        dagger, size = self.backend.dagger, left.shape[-1]
        if not hermitian or size < 2 * _STRIP:
            return dagger(left) @ whole
        result, strips = self.backend.zeros(left.shape[0], size, size), size // _STRIP
        for top, bottom in pairwise(size * i // strips for i in range(strips + 1)):
            strip = dagger(left[..., top:bottom]) @ whole[..., top:]
            result[:, top:, top:bottom] = dagger(strip)
            result[:, top:bottom, top:] = strip
        return result

    def diagonal(self, left: Array, image: dict[Span, Array]) -> Array:
        """The real diagonal of left† @ image."""
        backend = self.backend
        sums = [backend.column_dots(left[:, a:b, :], piece) for (a, b), piece in image.items()]
        return backend.real(sum(sums[1:], sums[0]))
