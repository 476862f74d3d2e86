"""The options that say what to average, what to differentiate by, and by which method."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from .. import _checks
from .._declaration import Option
from .._derivatives.regularized import Broadening, Noise
from .._models.algebra import Operator
from .._types import Method, Names, Numbers, StencilName, Unchecked

Observe: TypeAlias = str | Operator | Sequence[str | Operator] | Mapping[str, str | Operator]

_MAX_STEPS = 100


def _observables(name: str, value: Unchecked) -> dict[str, str | Operator]:
    """From each label to an operator, or to the name of one."""
    given = () if value is None else value
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple) else [given]
        given = dict(zip(_checks.names(name, map(str, listed)), listed, strict=True))
    for label, item in given.items():
        if not isinstance(label, str) or not isinstance(item, str | Operator):
            raise TypeError(f"{name} takes names, operators, or a dict from names to operators")
    return dict(given)


def _sources(name: str, value: Unchecked) -> tuple[str, ...]:
    return _checks.names(name, () if value is None else value)


def _order(name: str, value: Unchecked) -> int:
    if (order := _checks.count(name, value)) > 4:
        raise ValueError(f"{name} must be 1, 2, 3 or 4, not {order}")
    return order


def _steps(name: str, value: Unchecked) -> np.ndarray:
    """In falling order."""
    steps = np.unique(_checks.reals(name, value))[::-1]
    if steps[-1] <= 0 or len(steps) > _MAX_STEPS:
        raise ValueError(f"{name} must be greater than 0, and have at most {_MAX_STEPS} values")
    return steps


def _regularization(name: str, value: Unchecked) -> Noise | Broadening:
    if not isinstance(value, Noise | Broadening):
        raise TypeError(f"{name} must be an xnrg.Noise or an xnrg.Broadening")
    return value


class ObserveOptions(TypedDict, total=False):
    observe: Annotated[
        Observe,
        Option(
            (),
            _observables,
            "What to average: names, operators, or a dict from names to operators.",
        ),
    ]


class WrtOptions(TypedDict, total=False):
    wrt: Annotated[
        Names,
        Option(
            (),
            _sources,
            'The couplings or chain coefficients to differentiate by. "Gamma" needs Γ > 0.',
        ),
    ]


class OrderOptions(TypedDict, total=False):
    order: Annotated[
        Literal[1, 2, 3, 4],
        Option(
            1,
            _order,
            "2 adds the second derivatives. 3 and 4 add `d3_free_energy` and `d4_free_energy`, by "
            "forward AD, for up to four names.",
        ),
    ]


class AllDerivativesOptions(TypedDict, total=False):
    all_derivatives: Annotated[
        bool,
        Option(
            False,
            _checks.flag,
            "Whether to differentiate the entropy, heat capacity and susceptibility even where "
            "that takes more time: by a name that changes the chain, or by many names.",
        ),
    ]


class MethodOptions(TypedDict, total=False):
    method: Annotated[
        Method,
        Option(
            "dnrg",
            partial(_checks.choice, known=get_args(Method)),
            '"dnrg" is the paper\'s ∂NRG, "forward_ad" gives the exact derivative of the truncated '
            'run, and "finite_difference" serves as a check.',
        ),
    ]


class StepOptions(TypedDict, total=False):
    step: Annotated[
        Numbers | None,
        Option(
            None,
            _steps,
            "The absolute step of finite differences, or a list of steps to scan. By default "
            "eight are scanned.",
        ),
    ]
    stencil: Annotated[
        StencilName,
        Option(
            "central",
            partial(_checks.choice, known=get_args(StencilName)),
            "Whether finite differences step to both sides, or forward alone.",
        ),
    ]


class ShellOnlyOptions(TypedDict, total=False):
    shell_only: Annotated[
        bool,
        Option(
            False,
            _checks.flag,
            "Whether second derivatives leave the discarded states out, as the paper does.",
        ),
    ]


class RegularizeOptions(TypedDict, total=False):
    regularize: Annotated[
        Noise | Broadening | None,
        Option(None, _regularization, "One of the paper's ways around degeneracy, for comparison."),
    ]
