"""The options that every run has: its chain, its truncation, and the hardware that it uses."""

from functools import partial
from types import ModuleType
from typing import Annotated, get_args

import numpy as np

from .. import _checks
from .._arrays import eigensolver_table
from .._baths.chain import MAX_SITES, MIN_SCALE
from .._baths.mesh_options import DEFAULT_N, MeshOptions
from .._declaration import Option, unchecked
from .._models.choose import parse_symmetry
from .._types import BackendName, Counts, Device, Eigensolvers, Precision, Unchecked


def _counts(name: str, value: Unchecked) -> int | list[int]:
    counts = [_checks.count(name, x) for x in _checks.reals(name, value).flat]
    return counts if np.ndim(value) else counts[0]


def _symmetry(name: str, value: Unchecked) -> str:
    parse_symmetry(value)
    return value


def _precision(name: str, value: Unchecked) -> str:
    return _checks.choice(name, "double" if value is None else value, get_args(Precision))


class RunOptions(MeshOptions, total=False):
    N: Annotated[
        int | None,
        Option(
            None,
            partial(_checks.integer, least=0),
            f"The last iteration, with N ≤ {MAX_SITES} and an energy scale ω_N ≥ {MIN_SCALE:g}. "
            f"Without N and `T_min` it is {DEFAULT_N}, or the length of an explicit chain.",
        ),
    ]
    T_min: Annotated[
        float | None,
        Option(None, _checks.positive, "In place of N: the lowest temperature T_N to reach."),
    ]
    keep: Annotated[
        Counts,
        Option(
            500,
            _counts,
            "How many states each iteration keeps. It may be a list of N + 1 counts, such as an "
            "earlier result's `kept`.",
        ),
    ]
    keep_energy: Annotated[
        float | None,
        Option(None, _checks.positive, "No state above this energy is kept, in units of ω_N."),
    ]
    keep_min: Annotated[
        int | None,
        Option(None, _checks.count, "So many states are kept even above `keep_energy`."),
    ]
    cut_gap: Annotated[
        float,
        Option(
            1e-3,
            partial(_checks.number, least=0),
            "The cut moves up to the next gap of this size, in units of ω_N, so that it does not "
            "part nearly degenerate states.",
        ),
    ]
    beta_bar: Annotated[
        float,
        Option(0.9, _checks.positive, "The temperature of iteration N is T_N = ω_N/beta_bar."),
    ]
    symmetry: Annotated[
        str,
        Option(
            "auto",
            _symmetry,
            'The conserved quantities to use, joined by "+" as in "charge+spin", or "none". '
            '"auto" finds the cheapest from the model, and "full" the largest.',
        ),
    ]
    interleave: Annotated[
        bool,
        Option(False, _checks.flag, "Whether the channels' sites are added one channel at a time."),
    ]
    precision: Annotated[
        Precision,
        Option("double", _precision, '"single" is faster, and is within about 2e-4 or warns.'),
    ]
    backend: Annotated[
        BackendName | ModuleType,
        Option(
            "numpy",
            unchecked,
            "The array library that does the work, as a name or as an array namespace.",
            runtime=True,
        ),
    ]
    device: Annotated[
        Device,
        Option(None, unchecked, 'The device of that library, such as 1 or "cuda:1".', runtime=True),
    ]
    eigensolver: Annotated[
        Eigensolvers | None,
        Option(
            None,
            lambda name, table: eigensolver_table(table),
            "A table from the largest block size of each range to its solver, as the self-test "
            "suggests it.",
            runtime=True,
        ),
    ]
    workers: Annotated[
        int | None,
        Option(
            None,
            _checks.count,
            "How many CPU threads or processes NumPy uses. By default it takes all usable cores.",
            runtime=True,
        ),
    ]
