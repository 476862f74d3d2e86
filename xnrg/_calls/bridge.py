"""The functions that `xnrg.jax` and `xnrg.torch` share."""

from collections.abc import Callable
from concurrent.futures import Executor
from types import ModuleType
from typing import Literal, TypeAlias

from .._defaults import DEFAULT, with_hints
from .._models.model import Model
from .._setup.options import Observe
from .._setup.selection import OrbitalChoice
from .._types import (
    BackendName,
    Counts,
    DaskClient,
    Device,
    Discretization,
    Eigensolvers,
    ForeignArray,
    Method,
    Names,
    Numbers,
    PathLike,
    Precision,
    Progress,
    StencilName,
)
from .function import Function

Differentiable: TypeAlias = Callable[[ForeignArray], ForeignArray]


class Bridge:
    """`wrap` turns a `Function` into one that a framework differentiates."""

    def __init__(self, wrap: Callable[[Function], Differentiable]) -> None:
        self._wrap = wrap

    @with_hints
    def free_energy(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        Lambda: float = DEFAULT.Lambda,
        z: Numbers = DEFAULT.z,
        discretization: Discretization = DEFAULT.discretization,
        N: int | None = None,
        T_min: float | None = None,
        keep: Counts = DEFAULT.keep,
        keep_energy: float | None = None,
        keep_min: int | None = None,
        cut_gap: float = DEFAULT.cut_gap,
        beta_bar: float = DEFAULT.beta_bar,
        symmetry: str = DEFAULT.symmetry,
        interleave: bool = DEFAULT.interleave,
        method: Method = "forward_ad",
        step: Numbers | None = None,
        stencil: StencilName = DEFAULT.stencil,
        observe: Observe = DEFAULT.observe,
        errors: bool = DEFAULT.errors,
        accuracy: float | None = None,
        precision: Precision = DEFAULT.precision,
        backend: BackendName | ModuleType = DEFAULT.backend,
        device: Device = None,
        eigensolver: Eigensolvers | None = None,
        workers: int | None = None,
        progress: Progress = None,
        executor: Executor | DaskClient | None = None,
        store: PathLike | None = None,
        chunk: int | None = None,
        memory: float | None = None,
    ) -> Differentiable:
        """F as a function of some couplings. It can be differentiated twice.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        errors, accuracy
            Must be left out: the settings of a function stay fixed.

        Returns
        -------
        callable
            From the couplings to a number. The module has an example.

        Other Parameters
        ----------------
        Lambda, z, discretization, N, T_min, keep, keep_energy, keep_min, cut_gap, beta_bar
            As in `xnrg.thermal`.
        symmetry, interleave, method, step, stencil, observe, precision, backend, device
            As in `xnrg.thermal`.
        eigensolver, workers, progress, executor, store, chunk, memory
            As in `xnrg.thermal`.
        """
        return self._wrap(Function("free_energy", model, locals()))

    @with_hints
    def expectation(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        observe: Observe,
        Lambda: float = DEFAULT.Lambda,
        z: Numbers = DEFAULT.z,
        discretization: Discretization = DEFAULT.discretization,
        N: int | None = None,
        T_min: float | None = None,
        keep: Counts = DEFAULT.keep,
        keep_energy: float | None = None,
        keep_min: int | None = None,
        cut_gap: float = DEFAULT.cut_gap,
        beta_bar: float = DEFAULT.beta_bar,
        symmetry: str = DEFAULT.symmetry,
        interleave: bool = DEFAULT.interleave,
        method: Method = "forward_ad",
        step: Numbers | None = None,
        stencil: StencilName = DEFAULT.stencil,
        errors: bool = DEFAULT.errors,
        accuracy: float | None = None,
        precision: Precision = DEFAULT.precision,
        backend: BackendName | ModuleType = DEFAULT.backend,
        device: Device = None,
        eigensolver: Eigensolvers | None = None,
        workers: int | None = None,
        progress: Progress = None,
        executor: Executor | DaskClient | None = None,
        store: PathLike | None = None,
        chunk: int | None = None,
        memory: float | None = None,
    ) -> Differentiable:
        """Thermal averages as a function of some couplings.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        observe
            What to average.
        errors, accuracy
            Must be left out: the settings of a function stay fixed.

        Returns
        -------
        callable
            From the couplings to an array over `observe`. The module has an example.

        Other Parameters
        ----------------
        Lambda, z, discretization, N, T_min, keep, keep_energy, keep_min, cut_gap, beta_bar
            As in `xnrg.thermal`.
        symmetry, interleave, method, step, stencil, precision, backend, device, eigensolver
            As in `xnrg.thermal`.
        workers, progress, executor, store, chunk, memory
            As in `xnrg.thermal`.
        """
        return self._wrap(Function("expectation", model, locals()))

    @with_hints
    def green_matsubara(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        matsubara: int,
        orbital: OrbitalChoice = None,
        Lambda: float = DEFAULT.Lambda,
        z: Numbers = DEFAULT.z,
        discretization: Discretization = DEFAULT.discretization,
        N: int | None = None,
        T_min: float | None = None,
        keep: Counts = DEFAULT.keep,
        keep_energy: float | None = None,
        keep_min: int | None = None,
        cut_gap: float = DEFAULT.cut_gap,
        beta_bar: float = DEFAULT.beta_bar,
        symmetry: str = DEFAULT.symmetry,
        interleave: bool = DEFAULT.interleave,
        method: Literal["forward_ad"] = "forward_ad",
        observe: Observe = DEFAULT.observe,
        errors: bool = DEFAULT.errors,
        accuracy: float | None = None,
        precision: Precision = DEFAULT.precision,
        backend: BackendName | ModuleType = DEFAULT.backend,
        device: Device = None,
        eigensolver: Eigensolvers | None = None,
        workers: int | None = None,
        progress: Progress = None,
        executor: Executor | DaskClient | None = None,
        store: PathLike | None = None,
        chunk: int | None = None,
        memory: float | None = None,
    ) -> Differentiable:
        """G(iω_n) as a function of some couplings.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        matsubara, orbital
            How many frequencies, and whose G.
        errors, accuracy
            Must be left out: the settings of a function stay fixed.

        Returns
        -------
        callable
            From the couplings to a complex array over spin and n. The module has an example.

        Other Parameters
        ----------------
        Lambda, z, discretization, N, T_min, keep, keep_energy, keep_min, cut_gap, beta_bar
            As in `xnrg.green`.
        symmetry, interleave, method, observe, precision, backend, device, eigensolver, workers
            As in `xnrg.green`.
        progress, executor, store, chunk, memory
            As in `xnrg.green`.
        """
        return self._wrap(Function("G_matsubara", model, locals()))
