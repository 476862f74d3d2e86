"""From a call to numbers: options, the grid, the chains, the sources and the probes."""
