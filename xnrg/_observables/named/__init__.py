"""The observables that `correlators=` knows by name. Each is one file, registered here."""

from . import chi_charge as chi_charge
from . import chi_spin as chi_spin
