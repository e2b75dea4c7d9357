"""Alternating optimisation with an augmented Lagrangian (Nema et al., 2009)."""
