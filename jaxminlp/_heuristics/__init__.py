"""Primal heuristics that use the linear part of a model, on the host. They prove nothing."""
