"""Permutation problems, beside pymoo and SciPy."""
