"""Baths as plain data that JSON can hold."""

from .._types import Record
from .bands import Bath
from .chain import Origin
from .registry import IN_FILES


def bath_data(bath: Bath) -> Record:
    return bath._describe()


def bath_from(data: Record) -> Bath:
    if data["kind"] == "Band":
        raise ValueError(
            f"the bath was the Python function {data['shape']!r}, which no file holds: "
            "pass the model again as model="
        )
    arguments = {
        name: bath_from(value) if isinstance(value, dict) else value
        for name, value in data.items()
        if name not in ("kind", "origin")
    }
    bath = IN_FILES[data["kind"]](**arguments)
    return bath._from(Origin(**data["origin"])) if "origin" in data else bath
