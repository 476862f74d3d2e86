"""One file for each quantity. Importing the file registers it."""

from . import expectation as expectation
from . import levels as levels
from . import spectral as spectral
from . import thermal as thermal
