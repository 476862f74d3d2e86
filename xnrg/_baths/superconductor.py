"""A superconducting lead with a constant gap."""

import numpy as np

from .. import _checks
from .._types import Numbers, Record
from .bands import Bath, Continuum, FlatBand
from .chain import Chain
from .registry import register_bath

_FLAT = FlatBand()


@register_bath("superconductor")
class Superconductor(Bath):
    """A normal bath with gap · (e^{i phase} f†↑ f†↓ + h.c.) on every site of its chain.

    The model gains the couplings `gap` and `phase`. If it has several superconductors, each one's
    are named after its first channel, as in `gap_left` and `phase_left`.

    Parameters
    ----------
    gap, phase
        Like any coupling, each may be a list or a DataArray, which makes a grid.
    bath
        The normal state: a band, a table or a chain, the same for both spins.

    Examples
    --------
    >>> model = xnrg.anderson(eps=-0.1, U=0.2, Gamma=0.02, bath=xnrg.Superconductor(gap=0.01))
    >>> run = xnrg.solve(model, T_min=1e-4)
    >>> run.subgap_spin.values[:3]
    array([0.5, 0.5, 0. ])
    """

    def __init__(self, gap: Numbers, phase: Numbers = 0.0, bath: Bath = _FLAT) -> None:
        if not isinstance(bath, Continuum | Chain):
            raise TypeError(
                "bath must be a band, a table or a chain, the same for both spins, "
                f"not {_checks.shown(bath)}"
            )
        self.gap, self.phase = _checks.coupling("gap", gap), _checks.coupling("phase", phase)
        if np.min(self.gap) < 0:
            raise ValueError("gap must not be negative: its sign belongs in phase")
        self.bath, self.D = bath, bath.D

    @property
    def fixed_V(self) -> float | None:
        return self.bath.fixed_V

    def _v2_per_gamma(self) -> float | None:
        return self.bath._v2_per_gamma()

    def _by_spin(self) -> list[Bath]:
        return [self.bath]

    def _describe(self) -> Record:
        """The gap and the phase are couplings, which the model records."""
        return {"kind": "Superconductor", "gap": 0.0, "bath": self.bath._describe()}

    # A channel stays the same site when a model replaces its gap.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Superconductor) and self.bath == other.bath

    def __hash__(self) -> int:
        return hash(self.bath)

    def __repr__(self) -> str:
        gap, phase = (f"{x:g}" if isinstance(x, float) else "..." for x in (self.gap, self.phase))
        return f"Superconductor(gap={gap}, phase={phase}, bath={self.bath!r})"
