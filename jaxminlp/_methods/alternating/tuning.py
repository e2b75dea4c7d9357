"""The options of `Alternating`, and its fixed numbers."""

from dataclasses import dataclass
from typing import Any

from jaxminlp._methods.alternating.partition import checked_partition
from jaxminlp._methods.fields import Checked, count, number, option
from jaxminlp._model.flat import Flat
from jaxminlp._nlp.augmented_solver import Rules
from jaxminlp._nlp.quasi_newton import require_formula

LANES = 16  # more gain little on a CPU, since a step waits for half of them
ENTRIES = 2**22  # in the Hessians and Jacobians of all lanes, so that a large model gets fewer
STEP_TRIALS = 32  # evaluations of a lane in one step, which bounds how far a limit is passed
REDRAWS = 16  # for each start, of points at which the model is undefined
MOST_RELAXED = 1.5  # a start's random shares are drawn up to this, so a third are the whole
LESS_VIOLATION = 1.01  # an infeasible cycle gains only if it divides the violation by this
ROUNDING = 64  # a cycle that moves a variable by so many rounding errors has not moved it
EPSILON = {"float64": 1e-7, "float32": 1e-4}  # about as fine as a gradient test can be there
TRIALS, TRIALS_PER_VARIABLE = 50, 10  # of a minimisation; the Hessian takes some n steps to learn
NODES, NODES_PER_VARIABLE = 50, 4  # of a tree: a few dives, since the next cycle searches again
SLOTS = 64  # open nodes at most; a depth-first tree holds one a level
FEW_VALUES = 16  # an unrelaxable variable with more of them moves by powers of two,
UNBOUNDED_SPAN = 2**10  # and up to this far if it has no bounds
BUDGET = 40  # evaluations that `run` gives a start, for each variable


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} is {value!r}, but must be True or False.")
    return value


@dataclass(frozen=True, kw_only=True)
class Options(Checked):
    starts: int = count(128)
    lanes: int | None = count(None)
    partition: Any | None = option(None, checked_partition)
    formula: str = "bfgs"
    penalty: float = number(10.0)
    growth: float = number(4.0, 1, 1e6, closed=True)
    shrink: float = number(0.8, 1e-6, 1, closed=True)
    scaled: bool = option(True, _flag)
    inexact: bool = option(True, _flag)
    warm_start: bool = option(True, _flag)
    epsilon: float | None = number(None, below=0.5)
    step_tolerance: float = number(1e-4, closed=True)
    max_cycles: int = count(100)
    patience: int | None = count(2)
    max_iterations: int | None = count(None)
    max_updates: int = count(20)
    node_updates: int = count(8, least=0)
    max_nodes: int | None = count(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_formula(self.formula)

    def _rules(self, flat: Flat) -> Rules:
        epsilon = self.epsilon or EPSILON[flat.dtype.name]
        penalties = self.penalty, self.growth, self.shrink
        iterations = self.max_iterations or TRIALS + TRIALS_PER_VARIABLE * flat.size
        return Rules(self.formula, *penalties, epsilon, self.inexact, iterations)
