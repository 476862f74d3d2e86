"""What the first settings, the measured errors and the search need to know of each entry point."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    averages: bool = True  # whether a result is the mean over z
    thermal_sums: bool = False  # whether it comes from them, and so oscillates in ln T
    slow_in_keep: bool = False  # whether it feels that discarded states lack the next hopping
    over_poles: bool = False  # whether it comes from matrix elements between all states
    fine_mesh: bool = False  # whether one channel starts on one, as a broadened result needs
    adapts: bool = False  # whether its kernel may be adaptive
    real_axis: str = "omega"
    below_T: float = 20  # its chain ends so far below the lowest temperature
    needs_double: bool = False
    lean: bool = True  # whether it may start with fewer states; a release has fixed the others
    interleaves: bool = False  # whether it does so for two channels too
    in_time: bool = False  # whether its results run over the time t
    protocol: str | None = None  # the argument that holds one


TRAITS = {
    "solve": Traits(averages=False, thermal_sums=True, lean=False),
    "thermal": Traits(thermal_sums=True, slow_in_keep=True, lean=False),
    "green": Traits(over_poles=True, fine_mesh=True, adapts=True, lean=False),
    # It has no frequency below T.
    "transport": Traits(over_poles=True, real_axis="Omega", below_T=4, interleaves=True),
    "tunneling": Traits(over_poles=True, fine_mesh=True, adapts=True, real_axis="bias"),
    "critical_point": Traits(needs_double=True),
    "evolve": Traits(
        slow_in_keep=True,
        over_poles=True,
        fine_mesh=True,
        below_T=8,
        needs_double=True,
        in_time=True,
        protocol="protocol",
    ),
    "absorption": Traits(over_poles=True, fine_mesh=True, needs_double=True, protocol="change"),
}
