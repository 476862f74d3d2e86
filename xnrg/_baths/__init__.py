"""Baths, their logarithmic discretization, and the Wilson chain."""
