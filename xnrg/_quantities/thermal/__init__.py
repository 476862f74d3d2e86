"""The quantities that follow from thermal sums, in `solve` and `thermal`."""

# isort: off
from . import free_energy as free_energy
from . import entropy as entropy
from . import entropy_imp as entropy_imp
from . import heat_capacity_imp as heat_capacity_imp
from . import chi_imp as chi_imp
