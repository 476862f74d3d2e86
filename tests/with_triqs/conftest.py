"""These tests need the real TRIQS. CONTRIBUTING.md says how to get it."""

import importlib.util

collect_ignore_glob = [] if importlib.util.find_spec("triqs") else ["test_*.py"]
