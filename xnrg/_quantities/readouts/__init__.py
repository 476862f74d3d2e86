"""What `transport` and `tunneling` read off the poles. Importing a file registers its quantity."""

from . import admittance as admittance
from . import tip as tip
