"""Estimates of the error: from one run, from further runs, and the search for an accuracy."""
