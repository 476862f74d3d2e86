"""Baths as plain data that JSON can hold."""

import numpy as np
import xarray as xr

from .._labelled import array_from
from .._types import Record
from .bands import Bath
from .ladder import Origin
from .registry import IN_FILES


def bath_data(bath: Bath) -> Record:
    return bath._describe()


def _part_from(data: Record) -> Bath | np.ndarray | xr.DataArray:
    if "dims" in data:
        return array_from(data)
    if data["kind"] == "array":
        return np.array(data["real"]) + 1j * np.array(data["imag"])
    return bath_from(data)


def _on_both_sides(omega: list[float], Gamma: np.ndarray) -> Record:
    """A table drops its rows of zeros, which said that one side of ω = 0 has no weight."""
    zeros = np.zeros((2, *np.shape(Gamma)[1:]))
    if omega[0] >= 0:
        omega, Gamma = [-omega[-1], omega[0], *omega], np.concatenate([zeros, Gamma])
    elif omega[-1] <= 0:
        omega, Gamma = [*omega, omega[-1], -omega[0]], np.concatenate([Gamma, zeros])
    return {"omega": omega, "Gamma": Gamma}


def bath_from(data: Record) -> Bath:
    if data["kind"] == "Band":
        raise ValueError(
            f"the bath was the Python function {data['shape']!r}, which no file holds: "
            "pass the model again as model="
        )
    arguments = {
        name: _part_from(value) if isinstance(value, dict) else value
        for name, value in data.items()
        if name not in ("kind", "origin")
    }
    if "omega" in arguments:
        arguments |= _on_both_sides(data["omega"], np.asarray(arguments["Gamma"]))
    bath = IN_FILES[data["kind"]](**arguments)
    return bath._from(Origin(**data["origin"])) if "origin" in data else bath
