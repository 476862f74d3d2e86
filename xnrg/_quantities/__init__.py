"""One file for each quantity. Importing the file registers it."""

from . import critical as critical
from . import expectation as expectation
from . import levels as levels
from . import over_time as over_time
from . import readouts as readouts
from . import spectral as spectral
from . import thermal as thermal
