"""Operators as irreducible components, each a dictionary of reduced blocks."""

from collections.abc import Callable
from typing import TypeAlias

from .._arrays import Array, Backend
from .symmetry import Component, Sector, Symmetry

Pair: TypeAlias = tuple[Sector, Sector]
Blocks: TypeAlias = dict[Pair, Array]  # (bra, ket) -> array of shape (batch, rows, columns)
Tensor: TypeAlias = dict[Component, Blocks]


def add_block(
    tensor: Tensor, part: Component, pair: Pair, block: Array, factor: float = 1.0
) -> None:
    blocks = tensor.setdefault(part, {})
    if factor != 1.0:
        block = factor * block
    blocks[pair] = blocks[pair] + block if pair in blocks else block


def add(*tensors: Tensor) -> Tensor:
    total: Tensor = {}
    for tensor in tensors:
        for part, blocks in tensor.items():
            for pair, block in blocks.items():
                add_block(total, part, pair, block)
    return total


def map_blocks(function: Callable[[Sector, Sector, Array], Array], tensor: Tensor) -> Tensor:
    """Apply `function(bra, ket, block)`, dropping the blocks for which it returns None."""
    return {
        part: {
            pair: new for pair, old in blocks.items() if (new := function(*pair, old)) is not None
        }
        for part, blocks in tensor.items()
    }


def scalar_part(symmetry: Symmetry, tensor: Tensor) -> Tensor:
    return {part: blocks for part, blocks in tensor.items() if part == symmetry.scalar}


def adjoint(symmetry: Symmetry, backend: Backend, tensor: Tensor) -> Tensor:
    result: Tensor = {}
    for part, blocks in tensor.items():
        for (bra, ket), block in blocks.items():
            for target, factor in symmetry.adjoint(part, bra, ket).items():
                add_block(result, target, (ket, bra), backend.dagger(block), factor)
    return result


def multiply(symmetry: Symmetry, left: Tensor, right: Tensor, scalar_only: bool = False) -> Tensor:
    result: Tensor = {}
    for second, blocks in right.items():
        by_bra: dict[Sector, list[tuple[Sector, Array]]] = {}
        for (middle, ket), block in blocks.items():
            by_bra.setdefault(middle, []).append((ket, block))
        for first, others in left.items():
            for (bra, middle), other in others.items():
                for ket, block in by_bra.get(middle, ()):
                    if scalar_only and bra != ket:
                        continue
                    product = other @ block
                    for part, factor in symmetry.product(first, second, bra, middle, ket).items():
                        if not scalar_only or part == symmetry.scalar:
                            add_block(result, part, (bra, ket), product, factor)
    return result
