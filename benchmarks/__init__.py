"""The asv suite, and scripts that print ratios measured within one run."""
