"""Ticks for a frequency axis. This module needs matplotlib."""

import math

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Locator, MaxNLocator

_LABEL_WIDTH = 3.6  # of one such as -10⁻¹² with a space beside it, in font sizes


class SpacedDecades(Locator):
    """Zero, and the decades of a symmetric-log axis whose labels fit at the size it is drawn in."""

    axis: Axis

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold

    def __call__(self) -> list[float]:
        low, high = sorted(self.axis.get_view_interval())
        first = round(math.log10(self.threshold))
        last = math.floor(math.log10(max(-low, high, self.threshold)))
        ends = self._place([low, high])
        width = self.axis.axes.bbox.width * 72 / self.axis.figure.dpi  # in points
        label = _LABEL_WIDTH * float(self.axis.get_major_ticks(1)[0].label1.get_fontsize())
        room = label / width * (ends[1] - ends[0])
        decade = np.ptp(self._place([10 * self.threshold, self.threshold]))
        decades = 10.0 ** np.arange(last, first - 1, -math.ceil(room / decade))
        decades = decades[: max(1, int(np.count_nonzero(self._place(decades) >= room)))]
        ticks = [x for x in sorted([*-decades, 0.0, *decades]) if low <= x <= high]
        return ticks if len(ticks) > 1 else list(MaxNLocator(2).tick_values(low, high))

    def _place(self, values: list[float] | np.ndarray) -> np.ndarray:
        return self.axis.get_transform().transform(np.array(values))
