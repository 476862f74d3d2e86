"""The default of each option, and how an entry point learns which options were passed."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps
from typing import Literal, ParamSpec, TypeVar, cast

from . import _checks
from ._types import BackendName, Discretization, Keywords, Names, Precision, StencilName

T = TypeVar("T")
P = ParamSpec("P")


@dataclass(frozen=True, eq=False)
class _Default:
    """Shows in a signature as its value, but can be told from that value passed by the user.

    A chain or `accuracy=` may replace a default Lambda, and must keep a `Lambda=3.0`.
    """

    value: object

    def __repr__(self) -> str:
        return repr(self.value)

    def __eq__(self, other: object) -> bool:
        return self.value == value_of(other)


def default(value: T) -> T:
    return cast(T, _Default(value))


def value_of(argument: T) -> T:
    return cast(T, argument.value) if isinstance(argument, _Default) else argument


class DEFAULT:
    """Options that are not listed default to None."""

    Lambda = default(3.0)
    z = default(1.0)
    discretization: Discretization = default("zitko")
    keep = default(500)
    cut_gap = default(1e-3)
    beta_bar = default(0.9)
    symmetry = default("auto")
    interleave = default(False)
    wrt: Names = default(())
    order: Literal[1] = default(1)
    method: Literal["dnrg"] = default("dnrg")
    shell_only = default(False)
    stencil: StencilName = default("central")
    observe: Names = default(())
    levels = default(32)
    errors = default(False)
    precision: Precision = default("double")
    backend: BackendName = default("numpy")


DEFAULT_N = 40  # where neither N, T_min nor an explicit chain says otherwise


def passed(arguments: Keywords, names: Iterable[str]) -> Keywords:
    """From a function's `locals()`, those of `names` that are not at their `default`."""
    found = {name: arguments[name] for name in names if name in arguments}
    return {name: value for name, value in found.items() if not isinstance(value, _Default)}


def with_hints(function: Callable[P, T]) -> Callable[P, T]:
    """An unknown keyword gets an error that suggests the nearest known one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if name not in known:
                raise TypeError(_checks.unknown(f"option of {function.__name__}", name, known))
        return function(*arguments, **keywords)

    return checked
