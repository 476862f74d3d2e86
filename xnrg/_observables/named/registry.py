"""What a named observable says of itself, and the registry of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._models.algebra import Operator, Site

Operators = Callable[[Sequence[Site]], tuple[Operator, Operator]]


class Observable(NamedTuple):
    """`operators` gives the A and B of ⟨⟨A; B⟩⟩, from the impurity's sites."""

    long_name: str
    operators: Operators


OBSERVABLES: dict[str, Observable] = {}


def register_observable(long_name: str) -> Callable[[Operators], Operators]:
    """The function's name becomes that of the result."""

    def register(operators: Operators) -> Operators:
        OBSERVABLES[operators.__name__] = Observable(long_name, operators)
        return operators

    return register
