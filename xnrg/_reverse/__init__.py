"""Reverse mode: the transpose of forward AD, piece by piece.

The cotangent X̄ of an array X is such that the weighted sum of the results changes by
Re Σ conj(X̄) dX, summed over the reduced elements as they are stored.
"""
