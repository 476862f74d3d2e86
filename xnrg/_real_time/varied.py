"""Matrices that know how they vary, so that one formula gives values, tangents and gradients.

Each operation names its operands, each with a linear map for a tangent and the transpose of that
map. Values are [batch, element], or [member, batch, element] for a stack. Tangents are
[source, member or 1, batch, element]. A cotangent X̄ stands for the change Re Σ conj(X̄) dX.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .._arrays import Backend
from .._engine.lifted import older, trace_out
from .._engine.product import Product
from .._reverse.rotation import over_members
from .._symmetry.matrix import BlockMatrix, Diagonal, product
from .._symmetry.states import States

_serials = itertools.count()


class Operand(NamedTuple):
    of: "Varied"
    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]


class Varied:
    """A `value` of None is zero, as is a `tangent` or a `cotangent` of None.

    A `Diagonal` value has a whole matrix as its tangent. If it is `traced`, `pull_back` reaches it.
    """

    __slots__ = ("cotangent", "operands", "serial", "stacked", "tangent", "traced", "value")

    def __init__(self, value: Any = None, tangent: Any = None, traced: bool = False) -> None:
        self.value, self.tangent, self.traced = value, tangent, traced
        self.stacked = isinstance(value, BlockMatrix) and value.data.ndim > 2
        self.operands: list[Operand] = []
        self.cotangent: Any = None
        self.serial = next(_serials)

    def map_data(self, function: Callable[[Any], Any]) -> "Varied":
        """Without its past. `map_arrays` finds the arrays by this method."""
        found = Varied()  # the `function` may return other things than arrays
        found.value, found.tangent = (
            x and x.map_data(function) for x in (self.value, self.tangent)
        )
        found.stacked = self.stacked
        return found

    def __add__(self, other: "Varied") -> "Varied":
        value = _summed(self.value, other.value)
        return derived(value, *(Operand(x, _same, _same) for x in (self, other)))

    def __sub__(self, other: "Varied") -> "Varied":
        return self + other.mapped(lambda x: -x, lambda x: -x)

    def __matmul__(self, other: "Varied") -> "Varied":
        """Both are real, or both are complex."""
        a, b = self.value, other.value
        operands = []
        if b is not None:
            operands.append(
                Operand(self, lambda x: product(x, b), lambda x: product(x, _adjoint(b, x)))
            )
        if a is not None:
            operands.append(
                Operand(other, lambda x: product(a, x), lambda x: product(_adjoint(a, x), x))
            )
        found = derived(None if a is None or b is None else product(a, b), *operands)
        found.stacked = self.stacked or other.stacked
        return found

    def mapped(self, linear: Callable[[Any], Any], transposed: Callable[[Any], Any]) -> "Varied":
        value = None if self.value is None else linear(self.value)
        return derived(value, Operand(self, linear, transposed))

    @property
    def H(self) -> "Varied":
        return self.mapped(lambda x: x.H, lambda x: x.H)

    def times(self, fixed: BlockMatrix | complex) -> "Varied":
        """Element by element."""
        back = fixed.conj() if isinstance(fixed, BlockMatrix) else fixed.conjugate()
        return self.mapped(lambda x: x * fixed, lambda x: x * back)

    def overlap(self, other: "Varied") -> "Varied":
        """conj(self) · other, element by element. Their sum is the trace of self† other."""
        a, b = self.value, other.value
        operands = [Operand(other, lambda x: a.conj() * x, lambda x: a * x)]
        if b is not None:
            operands.append(Operand(self, lambda x: x.conj() * b, lambda x: x.conj() * b))
        return derived(b and a.conj() * b, *operands)

    def window(self, part: tuple[States, States], whole: tuple[States, States]) -> "Varied":
        """The rows and columns of a `part`, out of those of the `whole` that it has."""
        return self.mapped(lambda x: x.window(*part), lambda x: x.widened(*whole))

    def widened(self, part: tuple[States, States], whole: tuple[States, States]) -> "Varied":
        return self.mapped(lambda x: x.widened(*whole), lambda x: x.window(*part))

    def cast(self, now: Backend, then: Backend) -> "Varied":
        """From real numbers to complex ones, if the two backends differ."""

        def widened(x: BlockMatrix | Diagonal) -> BlockMatrix | Diagonal:
            return x.on(then) if isinstance(x, BlockMatrix) else x

        return self if now is then else self.mapped(widened, lambda x: x.real(now))


def _same(x: Any) -> Any:
    return x


def _summed(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _adjoint(x: BlockMatrix | Diagonal, beside: BlockMatrix) -> BlockMatrix | Diagonal:
    if isinstance(x, BlockMatrix):
        return x.H
    xp = beside.backend.xp
    return x.map_data(xp.conj) if xp.isdtype(x.data.dtype, "complex floating") else x


def derived(value: Any, *operands: Operand) -> Varied:
    found = Varied(value)
    found.stacked |= any(operand.of.stacked for operand in operands)
    for operand in operands:
        if operand.of.tangent is not None:
            found.tangent = _summed(found.tangent, operand.forward(operand.of.tangent))
    found.operands = [operand for operand in operands if operand.of.traced]
    found.traced = bool(found.operands)
    return found


def exponential(values: Diagonal, exponent: Varied) -> Varied:
    """exp(X) where X is diagonal. Its change, the `exponent`, joins near levels only."""

    def mean(diagonal: Diagonal, x: BlockMatrix) -> BlockMatrix:
        return product(diagonal, x, product(x, diagonal, factor=0.5), 0.5)

    def backward(x: BlockMatrix) -> BlockMatrix:
        adjoint = _adjoint(values, x)
        assert isinstance(adjoint, Diagonal)
        return mean(adjoint, x)

    return derived(values, Operand(exponent, lambda x: mean(values, x), backward))


def lifted_times(step: Product, old: Varied, basis: Varied, odd: bool = False) -> Varied:
    """An operator on the older sites, times the columns of a basis."""
    lifted, columns = older(step, old.value, odd), basis.value
    return derived(
        lifted.times(columns),
        Operand(
            old,
            lambda x: older(step, x, odd).times(columns),
            lambda x: lifted.on_blocks(x, columns),
        ),
        Operand(basis, lifted.times, lifted.on_basis),
    )


def traced_out(step: Product, halves: Varied, basis: Varied) -> Varied:
    """The partial trace of `halves` @ `basis`† over the newest site."""
    left, right = halves.value, basis.value

    def back(cotangent: BlockMatrix, other: BlockMatrix) -> BlockMatrix:
        lifted = older(step, cotangent.copy(1 / step.old.sectors.dims))
        return lifted.times(other, weights=step.states.sectors.dims)

    return derived(
        trace_out(step, left, right),
        Operand(halves, lambda x: trace_out(step, x, right), lambda x: back(x, right)),
        Operand(basis, lambda x: trace_out(step, left, x), lambda x: back(x.H, left)),
    )


def pull_back(seeds: Iterable[tuple[Varied, Any]]) -> None:
    """From cotangents of some results, add to the `cotangent` of all that they were made from."""
    reached: dict[int, Varied] = {}
    waiting = []
    for result, cotangent in seeds:
        result.cotangent = _summed(result.cotangent, cotangent)
        waiting.append(result)
    while waiting:
        if (one := waiting.pop()).serial not in reached:
            reached[one.serial] = one
            waiting += [operand.of for operand in one.operands]
    for serial in sorted(reached, reverse=True):
        one = reached.pop(serial)
        for of, _, backward in one.operands if one.cotangent is not None else ():
            part = backward(one.cotangent)
            if isinstance(part, BlockMatrix) and not of.stacked:
                part = over_members(part)
            of.cotangent = _summed(of.cotangent, part)
        if one.operands:
            one.operands, one.cotangent = [], None
