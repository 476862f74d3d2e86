"""What a result or a store records of its call."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from .._models.model import Model
from .._models.storage import model_data, operator_data
from .._options.parsed import Options, recorded_names
from .._setup.setup import Setup
from .._types import Record
from .migrations import Release, chains_valid_since, is_recorded
from .store import Store, mark_of


def options_data(options: Options, entry: str) -> Record:
    """The options that fix a result, as plain data."""
    data = {name: getattr(options, name) for name in recorded_names(entry)}
    data = {name: value for name, value in data.items() if is_recorded(name, value)}
    if "observe" in data:
        data["observe"] = {
            label: item if isinstance(item, str) else operator_data(item)
            for label, item in options.observe.items()
        }
    if options.regularize is not None:
        data["regularize"] = asdict(options.regularize)
    return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in data.items()}


def describe(setup: Setup, entry: str, own: Record, derived: Sequence[str] = ()) -> Record:
    """All that fixes a result, as plain data. `derived` names defaults that follow from it."""
    return {
        "call": entry,
        "model": model_data(setup.model),
        "options": options_data(setup.options, entry) | own,
        "derived": [*setup.options.derived(), *derived],
    }


def claim_for_runs(model: Model, options: Options, entry: str, why: str) -> None:
    """The store of a call that takes several runs holds one of its own for each."""
    settings = {"call": f"{entry} {why}", "model": model_data(model), "derived": []}
    assert options.store is not None
    Store(options.store, settings | {"options": options_data(options, entry)}, 1)


def open_store(setup: Setup, settings: Record, chunk: int, valid_since: Release) -> Store:
    chains, folder, chain = setup.chains, setup.options.store, None
    assert folder is not None
    if '"kind": "Band"' in json.dumps(settings["model"]["sites"]):
        # A bath that is a function is known by its chain alone.
        numbers = np.concatenate([chains.hopping, chains.onsite], axis=1)
        digits = np.array([f"{x:.10e}" for x in numbers.flat])
        chain = hashlib.sha256(digits.astype("S").tobytes()).hexdigest()[:16]
    if setup.options.further:
        folder = folder / f"run-{mark_of(settings)}"
    valid_since = max(valid_since, chains_valid_since(setup))
    return Store(folder, settings | {"the bath's chain": chain}, chunk, valid_since)
