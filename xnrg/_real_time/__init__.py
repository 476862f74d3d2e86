"""Several Hamiltonians on one chain: the evolution from one to the next, and absorption."""
