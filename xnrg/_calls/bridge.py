"""The functions that `xnrg.jax` and `xnrg.torch` share."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, Unpack

from .._declaration import with_options
from .._models.algebra import Operator
from .._models.model import Model
from .._models.protocol import Change, Protocol, with_protocol
from .._models.sites import Channel
from .._options.derivatives import MethodOptions, Observe, ObserveOptions, StepOptions
from .._options.errors import NoErrorOptions
from .._options.experiments import TipOptions, Tips, voltages
from .._options.settings import RunOptions
from .._options.spectra import BroadeningOptions, ForwardOptions, OrbitalChoice
from .._options.sweeps import MemoryOptions, StoreOptions, SweepOptions
from .._types import ForeignArray, Names, Numbers
from .function import Function

Differentiable: TypeAlias = Callable[[ForeignArray], ForeignArray]


class _FunctionOptions(RunOptions, NoErrorOptions, SweepOptions, StoreOptions, MemoryOptions):
    pass


class AverageOptions(_FunctionOptions, MethodOptions, StepOptions):
    pass


class FreeEnergyOptions(AverageOptions, ObserveOptions):
    pass


class ForwardFunctionOptions(_FunctionOptions, ForwardOptions):
    pass


class AbsorptionFunctionOptions(BroadeningOptions, ForwardFunctionOptions):
    pass


class CorrelatorOptions(ForwardFunctionOptions, ObserveOptions):
    pass


class RealAxisOptions(BroadeningOptions, CorrelatorOptions):
    pass


class TipFunctionOptions(TipOptions, RealAxisOptions):
    pass


class Bridge:
    """`wrap` turns a `Function` into one that a framework differentiates."""

    def __init__(self, wrap: Callable[[Function], Differentiable]) -> None:
        self._wrap = wrap

    @with_options(method="forward_ad")
    def free_energy(
        self, model: Model, *, wrt: Names, T: float, **options: Unpack[FreeEnergyOptions]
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

        Returns
        -------
        callable
            From the couplings to a number. The module has an example.
        """
        return self._wrap(Function("free_energy", model, wrt, T, options))

    @with_options(method="forward_ad")
    def expectation(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        observe: Observe,
        **options: Unpack[AverageOptions],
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

        Returns
        -------
        callable
            From the couplings to an array over `observe`. The module has an example.
        """
        return self._wrap(Function("expectation", model, wrt, T, {"observe": observe, **options}))

    @with_options()
    def green_matsubara(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        matsubara: int,
        orbital: OrbitalChoice = None,
        **options: Unpack[CorrelatorOptions],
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

        Returns
        -------
        callable
            From the couplings to a complex array over spin and n. The module has an example.
        """
        given = {"matsubara": matsubara, "orbital": orbital, **options}
        return self._wrap(Function("G_matsubara", model, wrt, T, given))

    @with_options()
    def spectrum(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        omega: Numbers,
        orbital: OrbitalChoice = None,
        **options: Unpack[RealAxisOptions],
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

        Returns
        -------
        callable
            From the couplings to an array over spin and omega. The module has an example.
        """
        given = {"omega": omega, "orbital": orbital, **options}
        return self._wrap(Function("A", model, wrt, T, given))

    @with_options()
    def self_energy(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        omega: Numbers | None = None,
        matsubara: int | None = None,
        orbital: OrbitalChoice = None,
        **options: Unpack[RealAxisOptions],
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

        Returns
        -------
        callable
            From the parameters to a complex array over spin and frequency.
        """
        if (omega is None) == (matsubara is None):
            raise ValueError("give exactly one of omega and matsubara")
        quantity = "Sigma_matsubara" if omega is None else "Sigma"
        given = {"omega": omega, "matsubara": matsubara, "orbital": orbital, **options}
        return self._wrap(Function(quantity, model, wrt, T, given))

    @with_options()
    def conductance(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        orbital: OrbitalChoice = None,
        **options: Unpack[CorrelatorOptions],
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

        Returns
        -------
        callable
            From the couplings to a number, in units of 2e²/h. The module has an example.
        """
        given = {"orbital": orbital, **options}
        return self._wrap(Function("conductance", model, wrt, T, given))

    @with_options(Lambda=None, z=None, keep=None, interleave=None)
    def transport(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        between: Sequence[Channel | str],
        **options: Unpack[CorrelatorOptions],
    ) -> Differentiable:
        """The conductance between any two leads as a function of some parameters.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        between
            The source and the drain.

        Returns
        -------
        callable
            From the couplings to a number, in units of 2e²/h.
        """
        given = {"between": between, **options}
        return self._wrap(Function("conductance", model, wrt, T, given, "transport"))

    @with_options(Lambda=None, z=None, keep=None, interleave=None)
    def tunneling(
        self,
        model: Model,
        *,
        wrt: Names,
        T: float,
        bias: Numbers,
        tip: Tips,
        **options: Unpack[TipFunctionOptions],
    ) -> Differentiable:
        """A tip's dI/dV as a function of some parameters.

        Parameters
        ----------
        model
            One point. It gives the couplings that `wrt` does not name.
        wrt
            The couplings along the last axis of the function's argument. "table" stands for the
            values of the bath's `Hybridization`.
        T
            The temperature.
        bias, tip
            The voltages, and what the tip tunnels into.

        Returns
        -------
        callable
            From the couplings to an array over the bias, and before that over a list of tips.
        """
        given = {"bias": bias, "tip": tip, **options}
        return self._wrap(Function("dI_dV", model, wrt, T, given, "tunneling"))

    @with_options(Lambda=None, z=None, keep=None, interleave=None)
    def evolve(
        self,
        model: Model,
        protocol: Protocol,
        *,
        wrt: Names,
        T: float,
        t: Numbers,
        observe: Observe,
        **options: Unpack[ForwardFunctionOptions],
    ) -> Differentiable:
        """Averages over time as a function of some couplings, and of a protocol's values.

        Parameters
        ----------
        model, protocol
            One point. They give the values that `wrt` does not name.
        wrt
            The names along the last axis of the function's argument, such as "eps", "eps@2" and
            "start@2".
        T
            The initial temperature.
        t, observe
            The times, and what to average.

        Returns
        -------
        callable
            From the values to an array over `observe` and the times.
        """
        model, given = with_protocol(model, protocol), {"t": t, "observe": observe, **options}
        return self._wrap(Function("expectation", model, wrt, T, given, "evolve"))

    @with_options(Lambda=None, z=None, keep=None, interleave=None)
    def absorption(
        self,
        model: Model,
        change: Change,
        *,
        wrt: Names,
        T: float,
        operator: Operator | str | None,
        omega: Numbers,
        **options: Unpack[AbsorptionFunctionOptions],
    ) -> Differentiable:
        """An absorption spectrum as a function of some couplings.

        Parameters
        ----------
        model, change
            One point. They give the values that `wrt` does not name.
        wrt
            The names along the last axis of the function's argument, such as "K" and "K@0".
        T
            The temperature.
        operator, omega
            What the photon does, and the frequencies above the threshold.

        Returns
        -------
        callable
            From the values to an array over omega.
        """
        given = {"operator": operator, "omega": voltages("omega", omega), **options}
        model = with_protocol(model, change)
        return self._wrap(Function("absorption", model, wrt, T, given, "absorption"))
