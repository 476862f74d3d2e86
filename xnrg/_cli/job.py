"""Job files: a built-in model, a grid and options, in TOML."""

import inspect
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks, dmft
from .._baths.bands import Bath
from .._baths.reader import decode
from .._baths.registry import IN_JOBS
from .._calls.entries import ENTRIES
from .._models import builtin
from .._results.files import load
from .._setup.grid import MAX_POINTS
from .._types import Record, Unchecked
from .lattices import LATTICES, LOCAL_MODELS

_MODELS = (
    "anderson",
    "kondo",
    "double_dot",
    "kanamori",
    "hund",
    "spin_orbital_kondo",
    "anderson_holstein",
)
_RANGES = ("T", "t", "omega", "Omega", "bias", "z")  # the options that take one
_MAX_BYTES = 16 * 2**20


def _table(where: str, value: Unchecked, known: Iterable[str] | None = None) -> Record:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a table, not {_checks.shown(value)}")
    for key in value if known is not None else ():
        _checks.choice(f"key in {where}:", key, known or ())
    return dict(value)


def _call(where: str, function: Callable[..., Any], arguments: Record) -> Unchecked:
    parameters = inspect.signature(function).parameters
    _table(where, arguments, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"{where} lacks {name}")
    return function(**arguments)


def _values(name: str, value: Unchecked) -> Unchecked:
    """A table {start, stop, count} is a range; with `log` a geometric one; `dim` names its axis."""
    if not isinstance(value, dict):
        return value

    def spaced(
        start: Unchecked,
        stop: Unchecked,
        count: Unchecked,
        log: Unchecked = False,
        dim: Unchecked = None,
    ) -> Unchecked:
        ends = [_checks.number(f"the range of {name}", x) for x in (start, stop)]
        if _checks.integer(f"count of {name}", count, least=1) > MAX_POINTS:
            raise ValueError(f"count of {name} is beyond the limit of {MAX_POINTS}")
        if _checks.flag(f"log of {name}", log) and ends[0] * ends[1] <= 0:
            raise ValueError(f"the logarithmic range of {name} must not reach zero")
        values = (np.geomspace if log else np.linspace)(ends[0], ends[1], int(count))
        return values if dim is None else xr.DataArray(values, dims=_checks.names("dim", dim))

    return _call(f"the range of {name}", spaced, value)


def _read(path: Path) -> Record:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {_MAX_BYTES // 2**20} MiB for a job")
    # Bytes that are not UTF-8 are harmless in a comment, and refused anywhere else.
    text = decode(path.read_bytes(), errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    try:
        job = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write a Windows path in single quotes" if "\\" in text else ""
        raise ValueError(f"{path} is not valid TOML: {error}{hint}") from None
    if "\ufffd" in repr(job):
        raise ValueError(f"{path} has text that is not UTF-8: save it as UTF-8")
    return job


def _path(job: Path, name: str, value: Unchecked) -> Path:
    """Paths are taken from the folder of the job file."""
    if not isinstance(value, str) or not value.isprintable():
        raise ValueError(
            f"{name} must be a path, not {_checks.shown(value)}; "
            "write a Windows path in single quotes"
        )
    return job.parent / value


def _bath(job: Path, where: str, given: Unchecked) -> Bath:
    """A superconductor or a band in a field has its normal bath in a table of its own."""
    bath = _table(where, given)
    kind = IN_JOBS[_checks.choice("bath", bath.pop("name", "flat"), IN_JOBS)]
    if "path" in bath:
        bath["path"] = _path(job, "path", bath["path"])
    if "bath" in bath:
        bath["bath"] = _bath(job, where.replace("]", ".bath]"), bath["bath"])
    bath |= {name: _values(name, bath[name]) for name in bath.keys() & {"gap", "phase", "h"}}
    return _call(where, kind, bath)


def _store(path: Path, job: Record, options: Record) -> Record:
    store = job.get("store", options.get("store"))
    return {} if store is None else {"store": _path(path, "store", store)}


def _dmft(path: Path, job: Record) -> xr.Dataset:
    job = _table("a job of DMFT", job, ("run", "store", "lattice", "dos", "local", "options"))
    options = _table("[options]", job.get("options", {}))
    for name, kinds in (("lattice", LATTICES), ("local", LOCAL_MODELS)):
        if name in job:
            own = _table(f"[{name}]", job[name])
            kind = kinds[_checks.choice(f"name in [{name}]", own.pop("name", None), kinds)]
            own |= {"path": _path(path, "path", own["path"])} if "path" in own else {}
            options[name] = _call(f"[{name}]", kind, own)
    options |= {"orbitals": ["c"]} if "local" in job else {}
    options |= {"dos": _bath(path, "[dos]", job["dos"])} if "dos" in job else {}
    options |= _store(path, job, options)
    if str(options.get("start")).endswith(".nc"):
        options["start"] = load(_path(path, "start", options["start"]))
    return dmft.solve(**options)


def run_job(path: Path) -> xr.Dataset:
    job = _read(path)
    if (run := _checks.choice("run", job.get("run", "solve"), [*ENTRIES, "dmft"])) == "dmft":
        return _dmft(path, job)
    job, entry = (
        _table("the job", job, ("run", "store", "model", "grid", "bath", "options")),
        ENTRIES[run],
    )
    couplings, grid, options = (
        _table(f"[{key}]", job.get(key, {})) for key in ("model", "grid", "options")
    )
    if "name" not in couplings:
        raise ValueError(f"[model] lacks name, one of {', '.join(_MODELS)}")
    factory = getattr(builtin, _checks.choice("model", couplings.pop("name"), _MODELS))
    for name in grid.keys() & couplings.keys():
        raise ValueError(f"{name} stands in both [model] and [grid]")
    couplings = {name: _values(name, value) for name, value in (couplings | grid).items()}
    if "bath" in job:
        couplings["bath"] = _bath(path, "[bath]", job["bath"])
    model = _call("[model]", factory, couplings)
    options = {k: _values(k, v) if k in _RANGES else v for k, v in options.items()}
    options |= _store(path, job, options)
    for name, parameter in [*inspect.signature(entry).parameters.items()][1:]:
        if parameter.default is parameter.empty and name not in options:
            raise ValueError(f"[options] lacks {name}")
    return entry(model, **options)
