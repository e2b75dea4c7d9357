"""Branch and bound: the node pool, bound propagation and branching."""
