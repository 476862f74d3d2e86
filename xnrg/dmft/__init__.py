"""Single-site DMFT for Hubbard models of up to three bands, built on xnrg's public interface."""

from ._pullback import pullback
from ._solve import solve

__all__ = ["pullback", "solve"]
