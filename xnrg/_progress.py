"""The progress bar."""

import sys

from ._types import Progress, ProgressBar


def progress_bar(progress: Progress, leave: bool = True, **settings: object) -> ProgressBar:
    """By default it shows in a terminal or a notebook, once the work has taken two seconds."""
    from tqdm.auto import tqdm

    if progress in (True, False):
        return tqdm(disable=not progress, leave=leave, **settings)
    seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not seen, delay=2, leave=False, **settings)
