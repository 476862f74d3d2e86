"""The entry points that a result or a job file may name."""

from collections.abc import Callable

import xarray as xr

from .green import green
from .solve import solve
from .thermal import thermal

ENTRIES: dict[str, Callable[..., xr.Dataset]] = {"solve": solve, "thermal": thermal, "green": green}
