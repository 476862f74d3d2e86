"""The asv suite: its benchmarks, its installer and the front of its dashboard."""
