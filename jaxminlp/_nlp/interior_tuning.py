"""The tuned numbers of the interior-point method. Most are in the units of the scaled problem."""

from jaxminlp._nlp.barrier import ByPrecision

# Scaling. The objective and each row are divided by their largest slope at the start.
LEAST_RELATIVE_SLOPE = 1e-6  # a start that happens to be flat must not blow the objective up
FLAT_SCALE = 1.0  # of its own size, for an objective without any slope
SCALE_PER_VIOLATION = 0.1  # a row that is flat but far from met is scaled by its violation
LEAST_TOLERANCES_IN_SCALE = ByPrecision(1e4, 1e2)  # or its tolerance would exceed a typical step
LARGEST_SCALE = ByPrecision(1e100, 1e15)  # its square must not overflow
LEAST_RESIDUAL = -1e12  # a limit from params may be infinite, which leaves its row far inside
LEAST_SLACK = 1e-2  # keeps the first multiplier of an active row moderate

# The barrier aims at a share of the present gap, but not far below the error or the goal.
BARRIER_FALL, SUPERLINEAR_FALL = 0.1, 0.3  # the second multiplies the barrier's fourth root
GAP_PER_ERROR, GAP_PER_WANTED = 0.01, 0.3
LEAST_BARRIER, LARGEST_BARRIER = ByPrecision(1e-13, 1e-6), 1e3
GAP_PER_LEAD = 0.1  # a node far below the cutoff needs only a rough bound
ROUGHEST_GAP = 1e-3  # for one that is far above it
SMALL_BARRIER = 1e-3  # a lane this near its answer gets twice the iterations

# Steps.
BOUNDARY_MARGINS = (1e-4, 1e-2)  # the share of the way to a boundary that is left; the barrier
SHORTEST_STEP = 1e-3  # below this, halving has failed, and the point is linearised again
SUFFICIENT_FALL = 0.1  # of the primal residual, for a whole step
LARGEST_RESIDUAL = 1e3  # up to this, a step that lowers the Lagrangian may raise it freely
ROUNDING_ERRORS, NOISE_PER_BARRIER = 100, 1e-5  # a smaller rise of the Lagrangian is no rise
RATIOS_IN_A_LOG = 4

# The inertia correction, with the factors of Wächter and Biegler (2006).
CORRECTION_RISE, CORRECTION_FALL, LEAST_CORRECTION = 8, 3, 1e-10
FIRST_CORRECTION, FIRST_PER_ROOT_BARRIER = 0.02, 100  # less near the answer, to keep it fast
MIRRORING_CORRECTION = 1e-5
NEGLIGIBLE_CURVATURE = ByPrecision(1e-5, 1e-3)  # what the multipliers of idle rows may add
JAMMED_STEP, JAM_CORRECTION = 0.1, 0.01  # a short step that is refused calls for some too

# Ending. A side without a bound is taken to lie this many times the column's size away.
TRUSTED_RANGE, CERTIFIED_RANGE = 100.0, 1e6
CERTIFIED_PER_WANTED = 100  # the dual bound lags the estimate, since it feels the whole box
ERROR_PER_CHANGE, LEAST_ERROR_SHARE = 100, 1e-4  # of the estimate, after a step that changed little
ITERATIONS_BEFORE_CUTOFF = 3  # a nonconvex model needs these to show its curvature
VIOLATION_PER_GAP, LEAF_VIOLATION = 0.1, 1e-9  # a rough bound needs no feasible point; a leaf does
ITERATIONS_BEFORE_INFEASIBLE = 8
CLEAR_SHARE, CLEAR_VIOLATION, CLEAR_PENALTY = 0.1, 0.01, 10  # that the violation will stay
DISCOUNTS, DISCOUNT = 2, 0.01  # of the objective's weight, before a lane counts as infeasible
