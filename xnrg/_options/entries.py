"""The options that each entry point takes."""

from typing import Annotated, TypedDict

from .. import _checks
from .._declaration import Group, Option
from .._types import Unchecked
from .derivatives import (
    AllDerivativesOptions,
    MethodOptions,
    ObserveOptions,
    OrderOptions,
    RegularizeOptions,
    ShellOnlyOptions,
    StepOptions,
    WrtOptions,
)
from .errors import ErrorOptions
from .experiments import FrequencyOptions, LeadOptions, TipOptions
from .settings import RunOptions
from .spectra import (
    AdaptiveOptions,
    BroadeningOptions,
    FirstOrderOptions,
    ForwardOptions,
    SpectrumOptions,
)
from .sweeps import MemoryOptions, StoreOptions, SweepOptions

_MAX_LEVELS = 10_000


def _levels(name: str, value: Unchecked) -> int:
    if (count := _checks.count(name, value)) > _MAX_LEVELS:
        raise ValueError(f"{name} must be at most {_MAX_LEVELS}; xnrg.shells gives whole spectra")
    return count


class LevelOptions(TypedDict, total=False):
    levels: Annotated[int, Option(32, _levels, f"How many levels to report, up to {_MAX_LEVELS}.")]


class PhaseShiftOptions(TypedDict, total=False):
    phase_shifts: Annotated[
        bool,
        Option(
            False,
            _checks.flag,
            "Whether to read `phase_shift` off the last levels, if they are a Fermi liquid's.",
        ),
    ]


class ShellsOptions(
    RunOptions, WrtOptions, OrderOptions, MethodOptions, ShellOnlyOptions, ObserveOptions
):
    pass


class SolveOptions(
    ShellsOptions,
    AllDerivativesOptions,
    StepOptions,
    RegularizeOptions,
    LevelOptions,
    PhaseShiftOptions,
    ErrorOptions,
    SweepOptions,
    StoreOptions,
):
    pass


class ThermalOptions(
    RunOptions,
    WrtOptions,
    OrderOptions,
    MethodOptions,
    AllDerivativesOptions,
    StepOptions,
    ObserveOptions,
    ErrorOptions,
    SweepOptions,
    StoreOptions,
    MemoryOptions,
):
    pass


class PoleOptions(
    RunOptions,
    WrtOptions,
    FirstOrderOptions,
    ForwardOptions,
    ObserveOptions,
    ErrorOptions,
    SweepOptions,
    StoreOptions,
    MemoryOptions,
):
    pass


class GreenOptions(SpectrumOptions, PoleOptions):
    pass


class TransportOptions(LeadOptions, FrequencyOptions, PoleOptions):
    pass


class TunnelingOptions(TipOptions, AdaptiveOptions, PoleOptions):
    pass


class AbsorptionOptions(
    BroadeningOptions,
    RunOptions,
    WrtOptions,
    FirstOrderOptions,
    ForwardOptions,
    ErrorOptions,
    SweepOptions,
    StoreOptions,
    MemoryOptions,
):
    pass


class CriticalOptions(
    RunOptions, WrtOptions, LevelOptions, ErrorOptions, SweepOptions, StoreOptions
):
    pass


OPTIONS_OF: dict[str, Group] = {
    "shells": ShellsOptions,
    "solve": SolveOptions,
    "thermal": ThermalOptions,
    "green": GreenOptions,
    "critical_point": CriticalOptions,
    "transport": TransportOptions,
    "tunneling": TunnelingOptions,
    "evolve": PoleOptions,
    "absorption": AbsorptionOptions,
}
