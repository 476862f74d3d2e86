"""Operators as irreducible components, each a dictionary of reduced blocks."""

from collections.abc import Callable
from typing import TypeAlias

from .._arrays import Array
from .symmetry import Component, Sector

Pair: TypeAlias = tuple[Sector, Sector]
Blocks: TypeAlias = dict[Pair, Array]  # (bra, ket) -> array [..., batch, row, column]
Tensor: TypeAlias = dict[Component, Blocks]


def add_block(
    tensor: Tensor, part: Component, pair: Pair, block: Array, factor: float = 1.0
) -> None:
    blocks = tensor.setdefault(part, {})
    if factor != 1.0:
        block = factor * block
    blocks[pair] = blocks[pair] + block if pair in blocks else block


def map_blocks(function: Callable[[Sector, Sector, Array], Array], tensor: Tensor) -> Tensor:
    """Apply `function(bra, ket, block)`, dropping the blocks for which it returns None."""
    return {
        part: {
            pair: new for pair, old in blocks.items() if (new := function(*pair, old)) is not None
        }
        for part, blocks in tensor.items()
    }
