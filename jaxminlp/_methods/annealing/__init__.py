"""Branch and bound over simulated annealing, after Fernandes, Costa and Fernandes (2010)."""
