"""The `time_limit` of a search, which holds for every run that is made within it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class OutOfTime(Exception):
    """The `time_limit` has passed."""


class Deadline(NamedTuple):
    """With `salvage`, a run goes on until one of its points is whole, and then gives those."""

    at: float = math.inf  # on the clock of `time.monotonic`
    salvage: bool = False

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls() if seconds is None else cls(time.monotonic() + seconds)

    @property
    def left(self) -> float:
        return self.at - time.monotonic()

    def check(self) -> None:
        if self.left < 0 and not self.salvage:
            raise OutOfTime("the time_limit ran out")


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def current_deadline() -> Deadline:
    """That of the calling thread."""
    return _current.get() or Deadline()


@contextmanager
def until(deadline: Deadline) -> Iterator[None]:
    token = _current.set(deadline)
    try:
        yield
    finally:
        _current.reset(token)
