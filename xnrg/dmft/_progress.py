"""A loop's progress bar, with the time that is left."""

import math
from collections.abc import Sequence
from typing import Self

from .._progress import progress_bar
from .._types import Progress
from ._loop import Loop

_USUAL, _SLOWEST = 0.4, 0.9  # factors by which an iteration shrinks the residual
_RECENT = 4  # iterations that show that factor


def iterations_left(residuals: Sequence[float], tolerance: float) -> int:
    recent = residuals[-_RECENT:]
    if recent[-1] < tolerance:
        return 0
    factor = (recent[-1] / recent[0]) ** (1 / (len(recent) - 1)) if len(recent) > 1 else _USUAL
    return max(math.ceil(math.log(tolerance / recent[-1], min(factor, _SLOWEST))), 1)


class Reporter:
    """The bar's total follows the decay of the residual, and its time left follows from that."""

    def __init__(self, progress: Progress, tolerance: float, limit: float) -> None:
        self.bar = progress_bar(progress, desc="dmft", unit="run")
        self.tolerance, self.limit = tolerance, limit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def tick(self) -> None:
        self.bar.update()

    def early(self, loop: Loop) -> None:
        """After an iteration with fewer states, which says little of the time left."""
        keep = loop.band.options["keep"]
        self.bar.set_postfix(keep=keep, residual=f"{loop.residual:.1e}", refresh=False)
        self.bar.update()

    def __call__(self, loop: Loop) -> None:
        left = iterations_left(loop.found["residual"], self.tolerance)
        self.bar.total = self.bar.n + 1 + int(min(left, max(self.limit - loop.iterations, 0)))
        self.bar.set_postfix(residual=f"{loop.residual:.1e}", refresh=False)
        self.bar.update()
