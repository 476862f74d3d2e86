"""Baths as plain data that JSON can hold."""

import numpy as np

from .._types import Record
from .bands import Bath
from .chain import Origin
from .registry import IN_FILES


def bath_data(bath: Bath) -> Record:
    return bath._describe()


def _part_from(data: Record) -> Bath | np.ndarray:
    if data["kind"] == "array":
        return np.array(data["real"]) + 1j * np.array(data["imag"])
    return bath_from(data)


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
    bath = IN_FILES[data["kind"]](**arguments)
    return bath._from(Origin(**data["origin"])) if "origin" in data else bath
