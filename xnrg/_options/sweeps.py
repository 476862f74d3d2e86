"""The options of a sweep over a grid: where its chunks run, and where they are kept."""

import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated, TypedDict

from .. import _checks
from .._declaration import Option
from .._types import DaskClient, PathLike, Progress, Unchecked


def _progress(name: str, value: Unchecked) -> Progress:
    return "auto" if isinstance(value, str) and value == "auto" else _checks.flag(name, value)


def _executor(name: str, value: Unchecked) -> Executor | DaskClient:
    if not (isinstance(value, Executor) or hasattr(value, "get_executor")):
        raise TypeError(f"{name} must be a concurrent.futures.Executor or a Dask Client")
    return value


def _folder(name: str, value: Unchecked) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a folder, not {_checks.shown(value)}")
    return Path(value)


class SweepOptions(TypedDict, total=False):
    progress: Annotated[
        Progress,
        Option(
            None,
            _progress,
            "Whether to show a bar. By default it shows on long work in a terminal or notebook.",
            runtime=True,
        ),
    ]
    executor: Annotated[
        Executor | DaskClient | None,
        Option(
            None,
            _executor,
            "A `concurrent.futures.Executor` or a Dask client that runs the chunks of the grid.",
            runtime=True,
        ),
    ]
    chunk: Annotated[
        int | None,
        Option(
            None,
            _checks.count,
            "How many points are solved together. By default that follows from the memory.",
            runtime=True,
        ),
    ]


class StoreOptions(TypedDict, total=False):
    store: Annotated[
        PathLike | None,
        Option(
            None,
            _folder,
            "A folder that keeps the finished chunks. The same call resumes from it.",
            runtime=True,
        ),
    ]


class MemoryOptions(TypedDict, total=False):
    memory: Annotated[
        float | None,
        Option(
            None,
            _checks.positive,
            "How many bytes the density matrix's sweep may use for the shells that it stores. The "
            "rest go to a temporary file.",
            runtime=True,
        ),
    ]
