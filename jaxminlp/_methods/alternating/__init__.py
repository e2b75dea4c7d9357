"""Alternating optimisation with an augmented Lagrangian (Nema et al., 2009)."""

from jaxminlp._methods.alternating.method import Alternating

__all__ = ["Alternating"]
