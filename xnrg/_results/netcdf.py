"""A Dataset in a form that netCDF holds unchanged, and back.

What the format cannot hold, or would take for an instruction, goes into `notes`: a name with a
slash, an attribute such as `scale_factor`, a stacked index.
"""

import re
from typing import Any

import numpy as np
import xarray as xr

from .._checks import warn
from .._labelled import as_text
from .._types import Record, Unchecked

_PARTS = "real_imag"
_NAME = re.compile(r"\w[^/\x00-\x1f]*(?<!\s)")
_INSTRUCTIONS = (
    "scale_factor",
    "add_offset",
    "missing_value",
    "calendar",
    "coordinates",
    "dtype",
    "CLASS",
    "NAME",
    "DIMENSION_LIST",
    "REFERENCE_LIST",
)


def _set_aside(attrs: dict[Any, Any], reserved: tuple[str, ...]) -> Record:
    """Take out the attributes that would not come back as they are."""

    def is_plain(key: Unchecked, value: Unchecked) -> bool:
        if not (isinstance(key, str) and _NAME.fullmatch(key)) or key in reserved or key[0] == "_":
            return False
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "iuf" and value.ndim == 1
        return isinstance(value, str | int | float | np.number) and not isinstance(value, bool)

    odd = [key for key, value in attrs.items() if not is_plain(key, value)]
    return {str(key): attrs.pop(key) for key in odd}


def _safe_names(data: xr.Dataset) -> dict[str, str]:
    names: dict[str, str] = {}
    taken = {*map(str, data.dims), *map(str, data.variables), _PARTS}
    for name in sorted({*map(str, data.dims), *map(str, data.variables)}):
        # A list of coordinates is split at spaces.
        listed = name in data.coords and name not in data.dims
        if not _NAME.fullmatch(name) or name == _PARTS or (listed and len(name.split()) > 1):
            safe = re.sub(r"\W", "_", name) or "_"
            while safe in taken:
                safe += "_"
            taken.add(names.setdefault(name, safe))
    return names


def to_plain(run: xr.Dataset) -> tuple[xr.Dataset, Record]:
    """netCDF has no complex type that every reader knows, so such a variable gets one more axis."""
    data = run.copy().drop_encoding()
    stacked = {
        str(dim): list(index.names)
        for dim, index in data.indexes.items()
        if dim in data.dims and index.nlevels > 1
    }
    attrs = {dim: dict(data.variables[dim].attrs) for dim in stacked}
    data = data.reset_index(list(stacked))
    names = _safe_names(data)
    data = data.rename(names)
    attrs[""], durations = _set_aside(data.attrs, ("coordinates",)), {}
    originals = {safe: name for name, safe in names.items()}
    for name in list(data.variables):
        variable = data.variables[name]
        values = np.asarray(variable.values)
        timed = ("units",) if values.dtype.kind in "mM" else ()
        attrs[originals.get(str(name), str(name))] = _set_aside(
            variable.attrs, _INSTRUCTIONS + timed
        )
        if values.dtype.kind == "m":
            durations[str(name)] = str(values.dtype)
        elif values.dtype.kind == "c" and name in data.data_vars:
            parts = np.stack([values.real, values.imag], axis=-1)
            data[name] = (*variable.dims, _PARTS), parts, variable.attrs
        elif values.dtype.kind in "cO" or not isinstance(variable.dtype, np.dtype):
            if not all(isinstance(x, str) for x in values.flat):
                values = np.array(values.tolist())
            if values.dtype.kind in "cO" and not all(isinstance(x, str) for x in values.flat):
                warn(f"netCDF cannot hold {name}, so it is saved as text")
                values = as_text(values)
            data[name] = variable.dims, values, variable.attrs
    attrs = {name: odd for name, odd in attrs.items() if odd}
    notes = {"names": names, "attrs": attrs, "stacked": stacked, "durations": durations}
    return data, {key: value for key, value in notes.items() if value}


def decode_times(data: xr.Dataset, notes: Record) -> xr.Dataset:
    """Of a file that was read without decoding: only what was a time becomes one."""
    for name in list(data.variables):
        variable = data.variables[name]
        attrs = variable.attrs
        if np.isnan(np.asarray(attrs.get("_FillValue", 0), float)).all():
            del attrs["_FillValue"]
        kind = notes.get("durations", {}).get(name, str(attrs.get("dtype")))
        duration = kind.startswith("timedelta64")
        if duration or ("calendar" in attrs and " since " in str(attrs.get("units"))):
            attrs.pop("dtype", None)
            alone = xr.Dataset({"times": variable.to_base_variable()})
            decoded = xr.decode_cf(alone, decode_timedelta=duration).times.variable
            data[name] = decoded.astype(kind) if duration else decoded
    return data


def from_plain(data: xr.Dataset, notes: Record) -> xr.Dataset:
    for name, variable in list(data.data_vars.items()):
        if _PARTS in variable.dims:
            values = np.ascontiguousarray(variable.values, dtype=float).view(complex)[..., 0]
            data[name] = variable.dims[:-1], values, variable.attrs
    data = data.rename({safe: name for name, safe in notes.get("names", {}).items()})
    data = data.drop_encoding().set_index(notes.get("stacked", {}))
    for name, attrs in notes.get("attrs", {}).items():
        (data.variables[name] if name else data).attrs.update(attrs)
    return data
