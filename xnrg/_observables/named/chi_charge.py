"""⟨⟨n; n⟩⟩ of the whole impurity."""

from collections.abc import Sequence

from ..._models.algebra import Operator, Site
from ..._models.sites import Orbital
from .registry import register_observable


@register_observable("dynamic charge susceptibility")
def chi_charge(impurity: Sequence[Site]) -> tuple[Operator, Operator]:
    charge = sum((site.n for site in impurity if isinstance(site, Orbital)), Operator())
    return charge, charge
