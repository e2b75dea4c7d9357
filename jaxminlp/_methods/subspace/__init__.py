"""Multi-parent subspace search: Guo's algorithm with the extensions of Li and Kang."""

from jaxminlp._methods.subspace.method import Subspace

__all__ = ["Subspace"]
