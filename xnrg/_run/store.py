"""A folder of finished chunks, from which an interrupted sweep resumes."""

import json
import os
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import NumericalWarning
from .work import Outcome

FORMAT = 1
_SETTINGS = "settings.json"


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """`path` ends up whole or untouched, wherever the process is stopped."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        write(partial)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _difference(stored: Any, asked: Any, name: str = "") -> str | None:
    if stored == asked:
        return None
    if isinstance(stored, dict) and isinstance(asked, dict):
        found = (
            _difference(stored.get(key), asked.get(key), f"{name} {key}") for key in asked | stored
        )
        return "; ".join(filter(None, found))
    shown = [
        text if len(text := json.dumps(x)) <= 60 else text[:56] + " ..." for x in (stored, asked)
    ]
    return f"{name.strip()} was {shown[0]} and is now {shown[1]}"


def claim(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """Make a store, or check that an existing one has these `settings`. Returns its record."""
    record = json.loads(json.dumps({"format": FORMAT, **settings}))
    path = folder / _SETTINGS
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"store {folder} is a file, and must be a folder")
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        if any(not item.name.startswith(".") for item in folder.iterdir()):
            raise ValueError(
                f"store {folder} holds other files, and no {_SETTINGS}: use an empty folder"
            )
        write_atomically(path, lambda partial: partial.write_text(json.dumps(record), "utf-8"))
        return record
    try:
        stored = json.loads(path.read_text("utf-8"))
        newer = stored["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"store {folder} has a damaged {_SETTINGS}: use a new folder") from None
    if newer:
        raise ValueError(f"store {folder} has format {stored['format']}: upgrade xnrg to resume it")
    # The size of the chunks is the store's own, so that a resumed run repeats an unbroken one.
    if difference := _difference(stored | {"chunk": 0}, record | {"chunk": 0}):
        raise ValueError(f"store {folder} was made with other settings: {difference}")
    return stored


class Store:
    def __init__(self, folder: Path, settings: dict[str, Any], chunk: int) -> None:
        self.folder = folder
        self.chunk: int = claim(folder, settings | {"chunk": chunk})["chunk"]
        self._unwritten: list[str] = []

    def finished(self) -> Iterator[Outcome]:
        """The chunks that are whole. The archive's checksums expose the others."""
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                outcome = Outcome(arrays.pop("_rows"), arrays, str(arrays.pop("_backend")))
            except (
                OSError,
                ValueError,
                KeyError,
                EOFError,
                zipfile.BadZipFile,
                NotImplementedError,
            ):
                warnings.warn(
                    f"{path} is damaged and will be computed again", NumericalWarning, stacklevel=5
                )
            else:
                yield outcome

    def add(self, outcome: Outcome) -> None:
        """A chunk that cannot be written is still in memory, so the run goes on."""

        def write(partial: Path) -> None:
            contents: dict[str, Any] = {"_rows": outcome.rows, "_backend": outcome.backend}
            contents |= outcome.arrays
            with partial.open("wb") as file:
                np.savez(file, **contents)

        try:
            write_atomically(self.folder / f"chunk-{outcome.rows[0]:08d}.npz", write)
        except OSError as error:
            if not self._unwritten:
                message = (
                    f"store {self.folder} cannot be written ({error}); the run goes on in memory"
                )
                warnings.warn(message, NumericalWarning, stacklevel=2)
            self._unwritten.append(str(error))
