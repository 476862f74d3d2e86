"""The options that ask for measured errors, or for an accuracy."""

from collections.abc import Mapping
from typing import Annotated, TypedDict

from .. import _checks
from .._declaration import Option
from .._types import Accuracy, Keywords, Unchecked


def _errors(name: str, value: Unchecked) -> bool:
    return value is not None and _checks.flag(name, value)


def _relative_error(name: str, value: Unchecked) -> float:
    accuracy = _checks.positive(name, value)
    if not 1e-5 <= accuracy < 0.51:
        raise ValueError(
            f"{name} is relative, and must lie between 1e-05 and 0.5, not {accuracy:g}"
        )
    return accuracy


def _accuracy(name: str, value: Unchecked) -> Accuracy:
    if not isinstance(value, Mapping):
        return _relative_error(name, value)
    if not value or not all(isinstance(key, str) for key in value):
        raise ValueError(
            f'{name} must be a number, or name variables, as in {{"conductance": 0.01}}'
        )
    return {key: _relative_error(f"{name} of {key}", x) for key, x in value.items()}


def finest(accuracy: Accuracy) -> float:
    return min(accuracy.values()) if isinstance(accuracy, Mapping) else accuracy


def _left_out(name: str, value: Unchecked) -> None:
    if value:
        raise ValueError(
            "errors and accuracy do not apply to a function, whose settings must stay fixed: "
            "find them with thermal or green, and pass those"
        )


def check_time_limit(options: Keywords) -> None:
    if options["time_limit"] is not None and options["accuracy"] is None:
        raise ValueError("time_limit needs accuracy")


class ErrorOptions(TypedDict, total=False):
    errors: Annotated[
        bool,
        Option(
            False,
            _errors,
            "Results always come with `NAME_error`, which is estimated from the one run. True "
            "measures those errors with further runs, and splits them by cause.",
        ),
    ]
    accuracy: Annotated[
        Accuracy | None,
        Option(
            None,
            _accuracy,
            "The relative error to reach. xnrg then chooses every setting that is not given, and "
            "refines until the estimated errors are within it. The result is averaged over z. "
            'A dict such as `{"conductance": 0.01}` holds only the named variables to one.',
        ),
    ]
    time_limit: Annotated[
        float | None,
        Option(
            None,
            _checks.positive,
            "After so many seconds the search for an accuracy returns its best result, with a "
            "warning. One rough run of one point always finishes.",
            runtime=True,
        ),
    ]


_FIXED = "It must be left out, because the settings of a function stay fixed."


class NoErrorOptions(TypedDict, total=False):
    errors: Annotated[bool, Option(False, _left_out, _FIXED)]
    accuracy: Annotated[float | None, Option(None, _left_out, _FIXED)]
