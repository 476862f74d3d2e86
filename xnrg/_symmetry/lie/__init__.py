"""SU(N) and Sp(2N), from their Cartan matrices. docs/groups_method.md derives the formulas."""
