"""Run leads that couple in proportion as one channel, where no result needs them apart."""

import copy
from collections.abc import Sequence
from itertools import combinations

from .._engine.compiled import Couplings
from .._models.algebra import Operator
from .._models.fock import Fock
from .._models.sites import Channel, total_sz
from .builder import SetupBuilder, held_by
from .proportional import degree, merged


def _may_merge(builder: SetupBuilder) -> bool:
    """A symmetry that is named may belong to the leads as they were written."""
    options, chains = builder.options, builder.chains
    if options.symmetry not in ("auto", "full") or not options.merge or chains.blocks is not None:
        return False
    moves_chain = any(d.hopping.any() or d.onsite.any() for d in builder.directions.values())
    return not (chains.cross.uniform or options.differenced or moves_chain or builder.of_band)


def _with_one(
    builder: SetupBuilder, leads: list[Channel], measured: Sequence[Operator]
) -> SetupBuilder | None:
    """With the first of the `leads` in the place of all of them."""
    # Two sources could take a particle into a free lead and back.
    allowed = 1 if builder.options.order == 1 else 0
    moving = held_by(builder.directions.values())
    if any(degree(x, leads) for x in measured) or any(
        degree(builder.operators[a], leads) > allowed for a in moving
    ):
        return None
    operators, of_spin = list(builder.operators), builder.labels.index("total S_z")
    operators[of_spin] = Operator()
    if (found := merged(operators, builder.values, leads)) is None:
        return None
    one, stay = copy.copy(builder), [f not in leads[1:] for f, _ in builder.chains.modes]
    one.fock = Fock(site for site in builder.fock.sites if site not in leads[1:])
    one.operators, one.values = found.operators, builder.values * found.weights
    one.operators[of_spin] = total_sz(one.fock.sites)
    one.chains = builder.chains.of_modes(stay)
    one.free = [*builder.free, builder.chains.of_modes([not x for x in stay])]
    one.directions = {
        key: Couplings(d.local * found.weights, *one.chains.unchanged())
        for key, d in builder.directions.items()
    }
    return one


def with_merged_leads(builder: SetupBuilder, measured: Sequence[Operator] = ()) -> SetupBuilder:
    """Call it once the builder has all its sources. The run will use the `measured` operators."""
    measured = [*measured, *builder.observed.values()]
    for alike in builder.chains.equal_channels() if _may_merge(builder) else ():
        # The largest sets first, because a pair within one is in proportion too.
        sets = (list(x) for count in range(len(alike), 1, -1) for x in combinations(alike, count))
        for leads in sets:
            if (one := _with_one(builder, leads, measured)) is not None:
                return with_merged_leads(one, measured)
    return builder
