"""AMPL's file formats and solver protocol. Only `read` needs JAX."""
