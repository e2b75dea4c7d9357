"""The model as a scalar expression graph: structure, derivatives and tapes."""
