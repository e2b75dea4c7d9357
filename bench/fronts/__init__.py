"""`jm.pareto` beside pymoo's NSGA-II, by hypervolume in equal time."""
