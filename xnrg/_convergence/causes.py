"""The causes of an error, and arithmetic on errors whose two parts may be complex."""

import numpy as np

CAUSES = (
    "truncation",
    "discretization",
    "broadening",
    "chain",
    "phonons",
    "step",
    "convergence",
    "extrapolation",
    "reflection",
    "k_sum",
)
OF_DERIVATIVE = 2  # the relative error of a derivative, over that of its value

Errors = dict[str, np.ndarray]  # for some variables of a result, arrays of their size


def size(values: np.ndarray) -> np.ndarray:
    """The magnitude, of each part of a complex array."""
    if np.iscomplexobj(values):
        return np.abs(values.real) + 1j * np.abs(values.imag)
    return np.abs(values)


def larger(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The maximum, of each part of complex arrays."""
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        return np.maximum(a.real, b.real) + 1j * np.maximum(a.imag, b.imag)
    return np.maximum(a, b)
