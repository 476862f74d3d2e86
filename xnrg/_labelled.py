"""Labelled arrays as plain data that JSON can hold."""

from typing import Any

import numpy as np
import xarray as xr

from ._types import Record


def _coordinate_data(coord: xr.DataArray) -> list[Any] | None:
    """[dims, values], and the type where JSON does not tell it. Other objects become text."""
    values = np.asarray(coord.values)
    if values.dtype.kind in "biufU":
        return [list(coord.dims), values.tolist()]
    if values.dtype.kind in "mM":
        return [list(coord.dims), values.astype(np.int64).tolist(), str(values.dtype)]
    plain = all(isinstance(x, str | int | float) for x in values.flat)
    if not plain and any(isinstance(x, tuple) for x in values.flat):
        return None  # a stacked index, whose levels are coordinates of their own
    return [list(coord.dims), (values if plain else as_text(values)).tolist(), "object"]


def as_text(values: np.ndarray) -> np.ndarray:
    return np.array([str(x) for x in values.flat]).reshape(values.shape)


def _coordinate(dims: list[str], values: Any, dtype: str | None = None) -> xr.Variable:
    return xr.Variable(dims, np.array(values, dtype))


def array_data(array: xr.DataArray) -> Record:
    coords = {str(name): _coordinate_data(coord) for name, coord in array.coords.items()}
    held = {name: data for name, data in coords.items() if data}
    return {"value": array.values.tolist(), "dims": list(array.dims), "coords": held}


def array_from(data: Record) -> xr.DataArray:
    coords = {name: _coordinate(*own) for name, own in data["coords"].items()}
    return xr.DataArray(data["value"], coords, data["dims"])
