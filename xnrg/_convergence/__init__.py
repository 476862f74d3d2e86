"""Errors by cause, and the search for an accuracy, for any function of some settings."""
