"""The iterative diagonalization. It knows no model, and not who reads its shells."""
