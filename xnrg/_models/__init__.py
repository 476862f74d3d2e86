"""The operator algebra, models built from it, and the symmetries that they have."""
