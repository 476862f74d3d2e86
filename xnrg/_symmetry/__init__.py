"""Groups, their recoupling coefficients, and operators stored as reduced blocks."""
