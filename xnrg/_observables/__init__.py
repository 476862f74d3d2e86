"""Folds over the stream of shells: levels, thermodynamics and Green's functions."""
