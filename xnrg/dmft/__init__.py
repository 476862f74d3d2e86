"""Single-site DMFT for the one-band Hubbard model, built on xnrg's public interface."""

from ._solve import solve

__all__ = ["solve"]
