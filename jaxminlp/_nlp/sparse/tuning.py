"""The tuned numbers of the host's local solves. Most are in the units of the scaled problem."""

# ---- Presolve and scaling
PASSES, ROUNDS = 3, 10  # of finding the linear rows, and of presolving those
THIN = 1e-9  # of a column's size, or of a row's
PUSH = 1e-2  # of a column's unit or width, by which a start lies inside its bounds
DRAWS, REDRAWN = 60, 0.7  # in search of a start at which the model is defined; a share of columns
OBJECTIVE_SLOPE, LEAST_RELATIVE_SLOPE = 10.0, 1e-3  # a flat start must not blow the objective up
LEAST_TOLERANCES, SCALE_PER_VIOLATION = 1e5, 0.01  # the least scale of a row that is flat
LOST_SCALE, NEAR_MISS = 100.0, 1e-5  # a violated row so far off its scale, or so near, is retried

# ---- The barrier and the penalty
COLD, WARM, LEAST_BARRIER = 0.1, 1e-3, 1e-11
BARRIER_FALL, CENTRED, LEAST_ERROR = 0.2, 10.0, 1e-7  # it falls at an error of so many barriers
PATIENCE, SLOW, FAST_WEIGHT = 12, 1e-3, 0.25  # or after so many iterations that gain so little
PENALTY, PENALTY_RISE, MOST_PENALTY = 1e3, 100.0, 1e7
RAISING_BARRIER, FINAL_BARRIER = 1e-5, 1e-8  # over the penalty: to raise that, and to give up
RESTORING_BARRIER = 0.02  # times penalty and violation: a smaller one would jam at the bounds
SETTLING = 3  # iterations after either has risen, before they may change again
DAMPING = 1e-4  # of the barrier, which would push a column with one bound away for ever

# ---- Steps
ITERATIONS = 70  # of an attempt
SAFETY = 1e-9  # on the diagonal, since the pivots are not chosen
FIRST_CORRECTION, LEAST_CORRECTION, MOST_CORRECTION = 1e-3, 1e-5, 1e6
CORRECTION_RISE, CORRECTION_FALL, FAILURE_RISE = 6, 3, 100
FLAT = 0.1  # the curvature that a linear column is corrected for
BACKTRACKS, MOST_FAILURES = 12, 4
SHORT_STEP, SHORT_STEPS = 0.05, 3  # so many in a row are a jam
MARGIN, ARMIJO, NEARLY_FEASIBLE, DUAL_SPREAD = 1e-5, 1e-8, 1e-4, 1e8  # as Ipopt has them
RUNAWAY = 1e15

# ---- Estimated microseconds
ITERATION_WORK, SLACK_WORK = 250.0, 0.12
ROUND_WORK, ENTRY_WORK = 100.0, 0.05
LONG_WORK, LONG_SIZE = 5e4, 2000  # a factorisation that a run must be able to leave; or may be one
