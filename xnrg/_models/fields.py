"""The fields of `Zeeman` baths, which are the couplings that change a chain."""

from collections.abc import Collection, Sequence

import xarray as xr

from .._baths.zeeman import Zeeman, same_field
from .sites import Channel
from .terms import checked_value


def field_names(channels: Sequence[Channel], taken: Collection[str]) -> dict[str, list[Channel]]:
    """The name h stands for every channel in a field, and h_NAME for one, unless it is `taken`."""
    moved = [channel for channel in channels if isinstance(channel.bath, Zeeman)]
    names = {"h": moved} | {f"h_{channel.name}": [channel] for channel in moved}
    return {name: own for name, own in names.items() if own and name not in taken}


def field_values(names: dict[str, list[Channel]]) -> dict[str, xr.DataArray]:
    """One "h" if all channels have the same field, and else one for each."""
    baths = [zeeman_of(channel) for channel in names.get("h", ())]
    common = bool(baths) and all(same_field(bath, baths[0]) for bath in baths)
    return {
        name: checked_value(name, zeeman_of(own[0]).h)
        for name, own in names.items()
        if (name == "h") == common
    }


def zeeman_of(channel: Channel) -> Zeeman:
    assert isinstance(channel.bath, Zeeman)
    return channel.bath
