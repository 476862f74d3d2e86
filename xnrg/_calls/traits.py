"""What the first settings, the measured errors and the search need to know of each entry point."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    averages: bool = True  # whether a result is the mean over z
    thermal_sums: bool = False  # whether it comes from them, and so oscillates in ln T
    over_poles: bool = False  # whether it comes from matrix elements between all states
    spectra: bool = False  # whether it is broadened, which takes a finer mesh or another kernel
    real_axis: str = "omega"
    below_T: float = 20  # its chain ends so far below the lowest temperature
    needs_double: bool = False
    lean: bool = True  # whether it may start with fewer states; a release has fixed the others
    interleaves: bool = False  # whether it does so for two channels too


TRAITS = {
    "solve": Traits(averages=False, thermal_sums=True, lean=False),
    "thermal": Traits(thermal_sums=True, lean=False),
    "green": Traits(over_poles=True, spectra=True, lean=False),
    # It has no frequency below T.
    "transport": Traits(over_poles=True, real_axis="Omega", below_T=4, interleaves=True),
    "tunneling": Traits(over_poles=True, spectra=True, real_axis="bias"),
    "critical_point": Traits(needs_double=True),
}
