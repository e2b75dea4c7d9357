"""`pareto`: the trade-off between several objectives, as a layer over the hybrid's lanes."""
