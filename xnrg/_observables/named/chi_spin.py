"""⟨⟨S_z; S_z⟩⟩ of the whole impurity."""

from collections.abc import Sequence

from ..._models.algebra import Operator, Site
from ..._models.sites import total_sz
from .registry import register_observable


@register_observable("dynamic spin susceptibility")
def chi_spin(impurity: Sequence[Site]) -> tuple[Operator, Operator]:
    spin = total_sz(impurity)
    return spin, spin
