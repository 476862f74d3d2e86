"""The progress bars: that of a run, and that of a large group's coefficients."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache

from ._types import Progress, ProgressBar

_watchers: ContextVar[tuple[Callable[[str], object], ...]] = ContextVar("watchers", default=())


def progress_bar(progress: Progress, leave: bool = True, **settings: object) -> ProgressBar:
    """By default it shows in a terminal or a notebook, once the work has taken two seconds."""
    from tqdm.auto import tqdm

    if progress in (True, False):
        return tqdm(disable=not progress, leave=leave, **settings)
    seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not seen, delay=2, leave=False, **settings)


def table_made(group: str) -> None:
    """Tell the watchers of this thread that a table of coefficients was not in the cache."""
    for watcher in _watchers.get():
        watcher(group)


@contextmanager
def watching_tables(watcher: Callable[[str], object]) -> Iterator[None]:
    token = _watchers.set((*_watchers.get(), watcher))
    try:
        yield
    finally:
        _watchers.reset(token)


@contextmanager
def coefficient_bar(progress: Progress) -> Iterator[None]:
    """It opens with the first table. How many will follow depends on the levels still to come."""
    with ExitStack() as opened:

        @cache
        def bar(group: str) -> ProgressBar:
            settings = {"desc": f"coefficients of {group}", "unit": " tables", "position": 1}
            return opened.enter_context(progress_bar(progress, False, **settings))

        with watching_tables(lambda group: bar(group).update()):
            yield
