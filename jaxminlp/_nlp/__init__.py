"""Continuous solvers, and the optimality conditions that they aim at."""
