"""Every point of a setup, in chunks: on threads, processes or an executor, and into a store."""
