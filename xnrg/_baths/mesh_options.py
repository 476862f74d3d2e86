"""The options of the logarithmic mesh, which `wilson_chain` shares with every run."""

from functools import partial
from typing import Annotated, TypedDict, get_args

import numpy as np

from .. import _checks
from .._declaration import Option
from .._types import Discretization, Numbers, Unchecked

MIN_LAMBDA, MAX_LAMBDA = 1.01, 1000.0
MAX_SHIFTS = 1024
DEFAULT_N = 40  # where neither N, T_min nor an explicit chain says otherwise


def _ratio(name: str, value: Unchecked) -> float:
    Lambda = _checks.number(name, value, above=1)
    if not MIN_LAMBDA <= Lambda <= MAX_LAMBDA:
        raise ValueError(f"{name} must lie between {MIN_LAMBDA} and {MAX_LAMBDA:g}, not {Lambda}")
    return Lambda


def _shifts(name: str, value: Unchecked) -> np.ndarray:
    z = _checks.reals(name, value)
    if z.size > MAX_SHIFTS:
        raise ValueError(f"{name} has {z.size} values, and the limit is {MAX_SHIFTS}")
    if ((z <= 0) | (z > 1)).any():
        raise ValueError(f"{name} must lie in (0, 1], not {z}")
    return z


class MeshOptions(TypedDict, total=False):
    Lambda: Annotated[
        float,
        Option(
            3.0,
            _ratio,
            "The ratio Λ of the logarithmic mesh D, DΛ^-z, DΛ^-(z+1), ..., between "
            f"{MIN_LAMBDA} and {MAX_LAMBDA:g}. An explicit chain brings its own mesh.",
        ),
    ]
    z: Annotated[
        Numbers,
        Option(
            1.0,
            _shifts,
            f"The shift of that mesh, with 0 < z ≤ 1, or a list of up to {MAX_SHIFTS} shifts. "
            "Averaging over evenly spaced shifts removes most of the mesh's error.",
        ),
    ]
    discretization: Annotated[
        Discretization,
        Option(
            "zitko",
            partial(_checks.choice, known=get_args(Discretization)),
            "The scheme that gives each interval of the mesh its pole.",
        ),
    ]
