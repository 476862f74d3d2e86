"""From a call's options to its backend, on the machine where the work runs."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Backend, choose_backend, current_gpu
from .._arrays.grouping import SolverTable
from .._checks import NumericalWarning, warn
from .._setup.setup import Setup
from .._types import Device, Namespace
from .cost import Cost
from .executors import worker_count

_GPU_START = 1.0  # seconds to load CuPy and its libraries, which a loop over runs pays once
_ROUNDING = 2e-4  # what single precision promises


def _connect(
    backend: str | Namespace,
    device: Device,
    workers: int,
    table: SolverTable | None,
    complex: bool,
    precision: str,
    current: int | None,
) -> Backend:
    chosen = choose_backend(backend, device, workers, current)
    table = chosen.table if table is None else table
    return replace(chosen, table=table, complex=complex, precision=precision)


def gpu_pays(cost: Cost, workers: int) -> bool:
    start = 0.0 if sys.modules.get("cupy") else _GPU_START
    return cost.on_gpu() + start < cost.on_cpu(workers)


def connector(setup: Setup, cost: Cost) -> Callable[[], Backend]:
    """With "auto" it looks for a GPU only if one is named, or is predicted to be the faster."""
    options, name = setup.options, setup.options.backend
    cores = options.workers * (1 if options.executor is None else worker_count(options.executor))
    if name == "auto" and options.device is None and not gpu_pays(cost, cores):
        name = "numpy"
    # CuPy's current device belongs to a thread. Other processes choose their own.
    current = current_gpu() if isinstance(options.executor, ThreadPoolExecutor) else None
    arguments = name, options.device, options.workers, options.eigensolver
    return partial(_connect, *arguments, setup.complex, cost.precision, current)


class RoundingGrows(Exception):
    """Single precision does not hold, in a run for which xnrg itself has chosen it."""


def check_rounding(setup: Setup, drift: np.ndarray) -> None:
    if "precision" in setup.options.chosen and (drift > _ROUNDING).any():
        raise RoundingGrows
    warn_of_rounding(drift)


def warn_of_rounding(drift: np.ndarray) -> bool:
    """`drift` is how far rounding has moved each point's low levels. Says whether it warned."""
    if not (lost := drift > _ROUNDING).any():
        return False
    where = f" at {lost.sum()} of {lost.size} points" if lost.size > 1 else ""
    warn(
        f'with precision="single", rounding grows along the chain{where}, and may have moved the '
        f"levels by {np.nanmax(drift):.0e} ω_N: the flow passes an unstable fixed point that no "
        'symmetry protects. Pass precision="double"',
        NumericalWarning,
    )
    return True
