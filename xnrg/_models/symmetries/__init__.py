"""The parts of a symmetry's name. Each is one file, which a line here registers."""

from . import charge as charge
from . import flavour as flavour
from . import isospin as isospin
from . import mirror as mirror
from . import orbital as orbital
from . import parity as parity
from . import spin as spin
from . import spin_charge as spin_charge
from . import sz as sz
