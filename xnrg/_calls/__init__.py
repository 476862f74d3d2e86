"""The entry points, and the further runs that `errors=` and `accuracy=` make."""
