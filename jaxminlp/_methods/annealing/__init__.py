"""Branch and bound over simulated annealing, after Fernandes, Costa and Fernandes (2010)."""

from jaxminlp._methods.annealing.method import BranchAndAnneal as BranchAndAnneal
