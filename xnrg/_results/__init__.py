"""Datasets, their files, and functions of a result."""
