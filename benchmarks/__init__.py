"""Scripts that make the tables of the manual. Each prints ratios measured within one run."""
