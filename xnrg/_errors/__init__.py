"""Estimates of a result's errors from one run, by cause."""
