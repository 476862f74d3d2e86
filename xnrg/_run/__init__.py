"""From a model and options to a Dataset."""
