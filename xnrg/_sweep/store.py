"""A folder of finished chunks, from which an interrupted sweep resumes."""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from .._checks import NumericalWarning, warn
from .._types import Record, Unchecked
from .chunk import Outcome
from .migrations import Release, with_adopted_mesh

FORMAT = 1
_SETTINGS = "settings.json"
_UNREADABLE = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, NotImplementedError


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


def _create(path: Path, text: str) -> None:
    """Write a new file, unless another process is first. A link fails if its name is taken."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        write_atomically(partial, lambda file: file.write_text(text, "utf-8"))
        try:
            os.link(partial, path)
        except FileExistsError:
            pass
        except OSError:  # a file system without links
            with suppress(FileExistsError), path.open("x", encoding="utf-8") as file:
                file.write(text)
    finally:
        partial.unlink(missing_ok=True)


def _difference(stored: Unchecked, asked: Unchecked, name: str = "") -> str | None:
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


def _comparable(data: Unchecked) -> Unchecked:
    """Without a chain's mesh, which shows in the options, or digits that vary with NumPy's."""
    if isinstance(data, dict):
        return {key: _comparable(value) for key, value in data.items() if key != "origin"}
    if isinstance(data, list | tuple):
        return [_comparable(value) for value in data]
    return float(f"{data:.11g}") if isinstance(data, float) else data


def _essence(record: Record) -> Record:
    """What fixes the numbers in the chunks, with the order of everything that labels an axis."""
    model, options = record["model"], record["options"]
    # The size of the chunks is the store's own, so that a resumed run repeats an unbroken one.
    essence = {k: v for k, v in record.items() if k not in ("chunk", "derived", "format")}
    # Coordinates only label the points.
    terms = {name: term | {"coords": None} for name, term in model["terms"].items()}
    essence["options"] = {k: v for k, v in options.items() if k not in ("errors", "accuracy")}
    essence["model"] = model | {"terms": terms, "sites": _comparable(model["sites"])}
    axes = dict.fromkeys(dim for term in terms.values() for dim in term["dims"])
    essence["the order of"] = {"the grid's axes": list(axes)} | {
        name: list(options.get(name) or ()) for name in ("observe", "correlators", "along")
    }
    return essence


def _claim(folder: Path, record: Record) -> Record:
    """Make a store, or check that an existing one has this `record`. Returns its own."""
    path = folder / _SETTINGS
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"store {folder} is a file, and must be a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if all(item.name.startswith(".") for item in folder.iterdir()):
        _create(path, json.dumps(record))
    if not path.exists():
        raise ValueError(
            f"store {folder} holds other files, and no {_SETTINGS}: use an empty folder"
        )
    try:
        stored = json.loads(path.read_text("utf-8"))
        found = _essence(with_adopted_mesh(stored, record)) if stored["format"] <= FORMAT else None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"store {folder} has a damaged {_SETTINGS}: use a new folder") from None
    if found is None:
        raise ValueError(f"store {folder} has format {stored['format']}: upgrade xnrg to resume it")
    if difference := _difference(found, _essence(record)):
        raise ValueError(f"store {folder} was made with other settings: {difference}")
    return stored


def mark_of(settings: Record) -> str:
    return hashlib.sha256(json.dumps(_essence(settings), sort_keys=True).encode()).hexdigest()[:16]


class Store:
    """Each chunk carries a mark of the settings that it was computed with.

    A chunk that is older than the release `valid_since` has numbers that were corrected since.
    """

    def __init__(
        self, folder: Path, settings: Record, chunk: int, valid_since: Release = Release.FIRST
    ) -> None:
        record = json.loads(json.dumps({"format": FORMAT, **settings, "chunk": chunk}))
        stored = _claim(folder, record)
        self.folder, self.chunk = folder, int(stored["chunk"])
        self._mark = mark_of(record) + valid_since.suffix
        self._takes_unmarked = valid_since is Release.FIRST and mark_of(stored) == self._mark
        self._unwritten: list[str] = []

    def finished(self) -> Iterator[Outcome]:
        """The chunks that are whole. The archive's checksums expose the others."""
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                mark = str(arrays.pop("_mark", self._mark if self._takes_unmarked else ""))
                outcome = Outcome(arrays.pop("_rows"), arrays, str(arrays.pop("_backend")))
            except _UNREADABLE:
                problem = "is damaged"
            else:
                if mark == self._mark:
                    yield outcome
                    continue
                earlier = self._mark.startswith(mark)
                problem = (
                    "has numbers that xnrg has corrected" if earlier else "is from another call"
                )
            warn(f"{path} {problem}, and will be computed again", NumericalWarning)

    def add(self, outcome: Outcome) -> None:
        """A chunk that cannot be written is still in memory, so the run goes on."""

        def write(partial: Path) -> None:
            contents: Record = {"_rows": outcome.rows, "_backend": outcome.backend}
            contents |= {"_mark": self._mark, **outcome.arrays}
            with partial.open("wb") as file:
                np.savez(file, **contents)

        try:
            write_atomically(self.folder / f"chunk-{outcome.rows[0]:08d}.npz", write)
        except OSError as error:
            if not self._unwritten:
                message = (
                    f"store {self.folder} cannot be written ({error}); the run goes on in memory"
                )
                warn(message, NumericalWarning)
            self._unwritten.append(str(error))
