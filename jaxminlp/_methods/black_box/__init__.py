"""The search for black boxes: NumPy on the host, sparing with evaluations, without derivatives.

Each stage is a generator that yields the points it wants and is sent their values.
"""
