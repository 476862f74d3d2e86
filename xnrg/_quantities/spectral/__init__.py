"""The quantities that follow from the poles of `green`."""

# isort: off
from . import self_energy as self_energy
from . import spectral_function as spectral_function
from . import green_function as green_function
from . import spectral_weight as spectral_weight
from . import conductance as conductance
from . import thermopower as thermopower
from . import thermal_conductance as thermal_conductance
from . import quasiparticle_weight as quasiparticle_weight
from . import subgap_poles as subgap_poles
