"""jaxminlp beside SCIP, Bonmin and differential evolution on a folder of .nl files."""
