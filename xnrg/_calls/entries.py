"""The entry points that a result or a job file may name."""

from collections.abc import Callable

import xarray as xr

from .absorption import absorption
from .critical import critical_point
from .evolve import evolve
from .green import green
from .solve import solve
from .thermal import thermal
from .transport import transport
from .tunneling import tunneling

ENTRIES: dict[str, Callable[..., xr.Dataset]] = {
    "solve": solve,
    "thermal": thermal,
    "green": green,
    "transport": transport,
    "tunneling": tunneling,
    "critical_point": critical_point,
    "evolve": evolve,
    "absorption": absorption,
}
