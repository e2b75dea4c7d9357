"""AMPL's file formats and solver protocol. Only `tape` and `read` need JAX."""
