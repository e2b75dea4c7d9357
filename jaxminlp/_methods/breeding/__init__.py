"""Recombination across a whole population, which turns a wide device into better answers."""
