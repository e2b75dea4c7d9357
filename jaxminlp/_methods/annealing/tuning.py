"""The options of `BranchAndAnneal`, and its fixed numbers. Lengths are in widths of the box."""

from dataclasses import dataclass

from jaxminlp._methods.fields import Checked, count, number

STEP_POINTS = 16  # that each chain evaluates in a step, which bounds how far a limit is passed

SLOTS = 128  # a depth-first tree holds one open node a level
OPTIMA = 32  # distinct points that the tree remembers
NEARLY_WHOLE = 1e-3  # rounding an answer this close to whole numbers loses next to nothing
GAP_ROUNDING = 8  # a gain of so many rounding errors is none
SAMPLES = 12  # for each chain at a new node; enough for a median, even from one chain
RELAXED = 1e-4  # a relaxation is only an estimate, so this accuracy, in x and scaled rows, will do

FIRST_STEP, SHORTEST_STEP, LONGEST_STEP = 0.1, 1e-4, 0.5  # below that, the simplex is quicker
NEARBY = 0.1  # exploring points and samples lie at this share of a step, to stand for a slope
JUMP_DECADES = 2.5  # jumps are log-uniform from a whole width down, since basins have any size
PAIRED = 0.25  # the share of jumps that move two columns, as a swap needs
COSINE_ROUNDING = 1e-3  # so that a diagonal direction keeps all its axes, in float32 too
ENVELOPE = 0.99  # the filter counts a violation as smaller only below this share of another

FIRST_SIMPLEX, LARGEST_SIMPLEX = 0.02, 0.25  # small enough to stay in the chain's basin
ROUND_SHRINK = 0.02  # a round ends when its simplex has shrunk to this share,
ROUND_POINTS = 60  # or after so many points for each vertex, by when it has often collapsed
RESTART_EXTENT, RESTART_TRAVEL, RESTART_RESIDUAL = 3, 0.3, 2  # what the next simplex must span
ROUNDS = 40  # ten reach the tolerance on a smooth model; the rest are for slow multipliers
FIRST_PENALTY = 100.0  # for scaled rows; the first minimum then lies within the first simplex
PENALTY_GROWTH, SLOW_FALL = 5, 0.25  # it grows so when a round keeps this share of the residual
HOPELESS = 1e4  # a scaled multiplier this large means that nothing nearby is feasible
PROMISE = 5  # a finish may yet gain this many times its simplex's size at the steepest slope
FINISH_COST = 500  # evaluations for each chain and variable, as `run` reckons its budget,
BUDGET_DEPTH = 8  # for one dive of at most so many levels, with both children of each


@dataclass(frozen=True, kw_only=True)
class Options(Checked):
    chains: int = count(16)
    acceptance: float = number(0.9, below=1)
    cooling: float = number(0.8, below=1)
    final_temperature: float = number(1e-7, below=1)
    epoch: int = count(8)
    jumps: float = number(0.7, below=1, closed=True)
    samples: int = count(2)
    pattern_iterations: int = count(1, least=0)
    contraction: float = number(0.7, below=1)
    filter_size: int = count(8)
    finish_tolerance: float = number(1e-8, below=1)
    gap: float = number(1e-6, below=1, closed=True)
    patience: int = count(32)
