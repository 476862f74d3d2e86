"""Results as netCDF files."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from .._checks import Damaged
from .._sweep.store import write_atomically
from .netcdf import decode_times, from_plain, to_plain

FORMAT = 2  # that of a file with notes; one without is written in format 1
_VERSION, _CHECKSUM, _NOTES = "xnrg_format", "xnrg_checksum", "xnrg_notes"


def _json(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _checksum(data: xr.Dataset) -> str:
    """Of all values, and of the attributes that are text."""
    digest = hashlib.sha256()
    for name in sorted(data.variables, key=str):
        values = data[name].values
        digest.update(repr((name, data[name].dims, values.shape)).encode())
        if values.dtype.kind in "biuf":
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
        elif values.dtype.kind in "OU":
            digest.update(repr(values.astype(str).tolist()).encode())
    texts = [
        (k, str(v)) for k, v in data.attrs.items() if isinstance(v, str) and v and k != _CHECKSUM
    ]
    digest.update(repr(sorted(texts)).encode())
    return digest.hexdigest()


def as_bytes(run: xr.Dataset) -> memoryview:
    """The content of its file."""
    data, notes = to_plain(run)
    data.attrs[_VERSION] = FORMAT if notes else 1
    if notes:
        data.attrs[_NOTES] = json.dumps(notes, default=_json, skipkeys=True)
    data.attrs[_CHECKSUM] = _checksum(data)
    # HDF5 does not survive a failed write cleanly, so it writes to memory and we write the disk.
    content = io.BytesIO()
    data.to_netcdf(content, engine="h5netcdf")
    return content.getbuffer()


def read(file: BinaryIO, path: str) -> xr.Dataset:
    """The inverse of `as_bytes`. An error names the `path`."""
    try:
        data = xr.load_dataset(
            file,
            engine="h5netcdf",
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
        )
        notes = json.loads(data.attrs.get(_NOTES, "{}"))
        data = decode_times(data, notes)
    except MemoryError:
        raise
    except Exception as error:  # HDF5 has no one class of error for a bad file
        raise Damaged(f"{path} is damaged, or is no netCDF-4 file: {error}") from error
    version = data.attrs.get(_VERSION)
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} was not written by xnrg.save: it has no format version")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, newer than this xnrg's {FORMAT}: upgrade xnrg"
        )
    if data.attrs.get(_CHECKSUM) != _checksum(data):
        raise Damaged(
            f"{path} is damaged, or another program has changed it: its checksum is wrong. "
            "xarray.open_dataset reads it as it is"
        )
    data.attrs = {k: v for k, v in data.attrs.items() if k not in (_VERSION, _CHECKSUM, _NOTES)}
    return from_plain(data, notes)


def save(run: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as netCDF. A complex variable gets a last dimension `real_imag` of length 2.

    Parameters
    ----------
    run
        Any Dataset.
    path
        An existing file is replaced only once the new one is whole.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), N=4)
    >>> xnrg.save(run, "kondo.nc")
    """
    if not isinstance(run, xr.Dataset):
        raise TypeError(
            f"run must be a Dataset, not {type(run).__name__}; the call is save(run, path)"
        )
    path = Path(path)
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"path {path} is a folder, or lies in one that does not exist")
    content = as_bytes(run)
    write_atomically(path, lambda partial: partial.write_bytes(content))


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result that `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    xarray.Dataset
        As it was saved.

    Examples
    --------
    >>> run = xnrg.solve(xnrg.kondo(J=0.3), N=4)
    >>> xnrg.save(run, "kondo.nc")
    >>> xnrg.load("kondo.nc").identical(run)
    True
    """
    with Path(path).open("rb") as file:
        return read(file, str(path))
