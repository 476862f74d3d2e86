"""The spectra and the conductance that `xnrg.jax` and `xnrg.torch` share."""

from concurrent.futures import Executor
from types import ModuleType
from typing import Literal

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
    Names,
    Numbers,
    PathLike,
    Precision,
    Progress,
)
from .bridge import Bridge, Differentiable
from .function import Function


class SpectralBridge(Bridge):
    """With the functions that need more of `green` than G(iω_n)."""

    @with_hints
    def spectrum(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        omega: Numbers,
        orbital: OrbitalChoice = None,
        broadening: float | None = None,
        broadening_order: Literal[1, 2, 3] | None = None,
        thermal_width: float | None = None,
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
        """A(ω) as a function of some parameters.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        omega, orbital
            The frequencies, and whose spectrum.
        errors, accuracy
            Must be left out: the settings of a function stay fixed.

        Returns
        -------
        callable
            From the couplings to an array over spin and omega. The module has an example.

        Other Parameters
        ----------------
        Lambda, z, discretization, N, T_min, keep, keep_energy, keep_min, cut_gap, beta_bar
            As in `xnrg.green`.
        symmetry, interleave, method, observe, precision, backend, device, eigensolver, workers
            As in `xnrg.green`.
        progress, executor, store, chunk, memory, broadening, broadening_order, thermal_width
            As in `xnrg.green`.
        """
        return self._wrap(Function("A", model, locals()))

    @with_hints
    def self_energy(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        omega: Numbers | None = None,
        matsubara: int | None = None,
        orbital: OrbitalChoice = None,
        broadening: float | None = None,
        broadening_order: Literal[1, 2, 3] | None = None,
        thermal_width: float | None = None,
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
        """Σ as a function of some parameters.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        omega, matsubara, orbital
            Real frequencies, or else how many imaginary ones; and whose Σ.
        errors, accuracy
            Must be left out: the settings of a function stay fixed.

        Returns
        -------
        callable
            From the parameters to a complex array over spin and frequency.

        Other Parameters
        ----------------
        Lambda, z, discretization, N, T_min, keep, keep_energy, keep_min, cut_gap, beta_bar
            As in `xnrg.green`.
        symmetry, interleave, method, observe, precision, backend, device, eigensolver, workers
            As in `xnrg.green`.
        progress, executor, store, chunk, memory, broadening, broadening_order, thermal_width
            As in `xnrg.green`.
        """
        if (omega is None) == (matsubara is None):
            raise ValueError("give exactly one of omega and matsubara")
        return self._wrap(
            Function("Sigma_matsubara" if omega is None else "Sigma", model, locals())
        )

    @with_hints
    def conductance(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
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
        """The linear conductance as a function of some parameters.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        orbital
            The one that the current passes.
        errors, accuracy
            Must be left out: the settings of a function stay fixed.

        Returns
        -------
        callable
            From the couplings to a number, in units of 2e²/h. The module has an example.

        Other Parameters
        ----------------
        Lambda, z, discretization, N, T_min, keep, keep_energy, keep_min, cut_gap, beta_bar
            As in `xnrg.green`.
        symmetry, interleave, method, observe, precision, backend, device, eigensolver, workers
            As in `xnrg.green`.
        progress, executor, store, chunk, memory
            As in `xnrg.green`.
        """
        return self._wrap(Function("conductance", model, locals()))
