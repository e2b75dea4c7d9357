"""Start the local solves of nodes, and act on those that end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.stage import Shared, sample
from jaxminlp._methods.hybrid.tree.nodes import REVISIT, Nodes
from jaxminlp._methods.hybrid.tree.state import Phase, TreeModel, Workers
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score
from jaxminlp._nlp import interior
from jaxminlp._nlp.interior import Outcome, Solves
from jaxminlp._presolve.space import Space
from jaxminlp._tree.pseudocosts import Pseudocosts


class Ended(NamedTuple):
    """What the solves that have just ended tell, lane by lane."""

    has_ended: Array
    x: Array
    scores: Score  # infinite unless the point is one of the domain
    is_optimum: Array
    is_relaxed: Array  # the point solves the relaxation of the main tree's root
    dropped_bound: Array  # of a node of the main tree that is left; else infinite


def launch(
    model: TreeModel, workers: Workers, solves: Solves, shared: Shared
) -> tuple[Workers, Solves]:
    """Start the lanes whose nodes are ready."""
    space, node = model.space, workers.nodes
    is_ready, cutoff = workers.phase == Phase.READY, workers.cutoffs(space, shared)
    is_leaf, certifies = ~jnp.any(node.open_columns(space), 0), workers.in_tree & model.convex
    accuracy = jnp.where(is_leaf, tuning.LEAF_ACCURACY, tuning.NODE_ACCURACY).astype(cutoff.dtype)
    coarse = jnp.where(workers.in_tree, tuning.TREE_COARSE, tuning.NEIGHBOURHOOD_COARSE)
    coarse = jnp.where(is_leaf | (node.column == REVISIT), accuracy, coarse)
    limits = (tuning.ITERATION_LIMIT, tuning.CHILD_ITERATION_LIMIT)
    patience = jnp.where(workers.in_tree | node.is_root, *limits).astype(cutoff.dtype)
    bounds = _solver_bounds(model, node, certifies)
    task = stored(interior.Task(*bounds, accuracy, coarse, cutoff, patience, certifies))
    started = interior.start(space, model.oracle, task, space.natural(node.x), node.barrier)
    solves = select(is_ready, stored(started), solves)
    workers = workers._replace(phase=jnp.where(is_ready, Phase.SOLVING, workers.phase))
    return workers, solves._replace(task=solves.task._replace(cutoff=cutoff))


def _solver_bounds(model: TreeModel, node: Nodes, certifies: Array) -> tuple[Array, Array, Array]:
    """A node's natural bounds, with an interior to work in; and the widths that they lose.

    A real column that propagation has all but fixed is fixed. Other implied bounds are eased:
    they give the solver its scales, but one that is active would repeat the row that implies it.
    """
    space, least, most = model.space, model.declared_lower, model.declared_upper
    lower, upper, width = node.lower, node.upper, node.upper - node.lower
    middle = jnp.where(lower == least, lower, jnp.where(upper == most, upper, lower + width / 2))
    size = jnp.minimum(abs(lower), abs(upper))
    thin = jnp.where(certifies, tuning.CERTIFIED_THIN, tuning.THIN.of(lower)).astype(lower.dtype)
    is_fixed = width < thin[None] * jnp.minimum(space.unit, 1) + tuning.ULP_THIN.of(lower) * size
    margin = (
        tuning.EASING * jnp.minimum(width, space.unit + size) + tuning.LEAST_EASING * space.unit
    )
    margin = jnp.where(space.discrete, 0, margin)
    lower = jnp.where(is_fixed, middle, jnp.maximum(lower - margin, least))
    upper = jnp.where(is_fixed, middle, jnp.minimum(upper + margin, most))
    return space.natural(lower), space.natural(upper), jnp.where(is_fixed, width, 0)


def settle(
    space: Space,
    workers: Workers,
    solves: Solves,
    costs: Pseudocosts,
    shared: Shared,
    key: Array,
    is_doubtful: Array = np.False_,
) -> tuple[Workers, Pseudocosts, Ended]:
    """Prune, retry or mark for branching each node whose solve has ended."""
    node = workers.nodes
    ended = (workers.phase == Phase.SOLVING) & (solves.outcome != Outcome.RUNNING)
    converged, failed, infeasible = (
        ended & (solves.outcome == outcome)
        for outcome in (Outcome.CONVERGED, Outcome.FAILED, Outcome.INFEASIBLE)
    )
    x = space.indexed(solves.accepted.point.x)
    x = jnp.where(space.discrete, jnp.clip(x, node.lower, node.upper), x)
    score, cutoff = solves.accepted.score, workers.cutoffs(space, shared)
    is_leaf, certifies = ~jnp.any(node.open_columns(space), 0), solves.task.certifies
    scores = jax.tree.map(lambda part: jnp.where(ended & is_leaf, part, jnp.inf), score)
    found = jnp.where(scores.feasible, scores.fun, jnp.inf)
    # The duals of a convex model bound it wherever a solve ends; an estimate needs convergence.
    is_bounded = (converged | certifies) & (solves.bound > node.bound)
    is_bounded &= jnp.max(abs(x), 0) <= tuning.RUNAWAY
    bound = jnp.where(is_bounded, solves.bound, node.bound)

    # A failure proves nothing: try again from where it ended, and then from elsewhere.
    is_tree_root, is_defined = workers.in_tree & node.is_root, score.excess < jnp.inf
    allowed = jnp.where(workers.in_tree, tuning.TREE_RETRIES, node.is_root)
    retried = (
        (failed | (infeasible & is_tree_root)) & (workers.retries < allowed) & (bound < cutoff)
    )
    moves_away = retried & (~is_defined | (workers.retries > 0))
    # The children of a node that cannot be solved may yet be.
    is_promising = jnp.where(converged, score.fun < cutoff, failed & workers.in_tree & is_defined)
    is_promising = jnp.where(certifies, ended & is_defined & (bound < cutoff), is_promising)
    # Without convexity another start may end lower, so a node is not dropped on one opinion.
    appeals = (
        ended & is_doubtful & ~is_promising & ~certifies & workers.in_tree & (workers.retries < 1)
    )
    retried, moves_away = retried | appeals, moves_away | appeals
    bound = jnp.where(appeals, node.bound, bound)
    branches = is_promising & ~is_leaf & ~retried
    x, ended, moves_away = stored((x, ended, moves_away))

    lower, upper = fixed_by_reduced_costs(space, node, solves, cutoff, converged & workers.in_tree)
    solved = node._replace(
        lower=lower,
        upper=upper,
        x=jnp.where(moves_away[None], sample(space, key, len(ended)), x),
        bound=bound,
        barrier=jnp.where(retried, tuning.COLD, tuning.WARM).astype(x.dtype),
    )
    phase = jnp.where(retried, Phase.READY, jnp.where(branches, Phase.BRANCHING, Phase.IDLE))
    moved_on = workers._replace(
        nodes=select(ended, solved, node),
        phase=jnp.where(ended, phase, workers.phase).astype(jnp.int32),
        cutoff=jnp.minimum(workers.cutoff, found),
        budget=workers.budget - ended,
        unsolved=jnp.where(ended, 0, workers.unsolved),
        retries=jnp.where(ended, (workers.retries + 1) * retried, workers.retries),
    )
    rise = jnp.minimum(jnp.where(converged, solves.bound, jnp.inf), cutoff) - node.bound
    teaches = ended & ~failed & (workers.haste < 1)
    is_dropped = ended & workers.in_tree & ~retried & ~branches
    dropped_bound = jnp.where(is_dropped, bound, jnp.inf)
    news = Ended(ended, x, scores, converged & is_leaf, converged & is_tree_root, dropped_bound)
    return moved_on, costs.observed(node.column, node.move, rise, teaches), news


def fixed_by_reduced_costs(
    space: Space, node: Nodes, solves: Solves, cutoff: Array, applies: Array
) -> tuple[Array, Array]:
    """Tighter bounds: a discrete column cannot leave its bound further than the cutoff pays for."""
    point = solves.accepted.point
    room = tuning.PRICE_MARGIN * solves.weight * (cutoff - solves.bound) + tuning.PRICE_FLOOR
    applies = (applies & (room > 0))[None] & space.discrete
    highest = jnp.floor(space.indexed(point.x + room[None] / point.at_lower) + tuning.WHOLE_MARGIN)
    lowest = jnp.ceil(space.indexed(point.x - room[None] / point.at_upper) - tuning.WHOLE_MARGIN)
    highest = jnp.maximum(highest, node.lower)
    upper = jnp.where(applies & (highest < node.upper), highest, node.upper)
    return jnp.where(applies & (lowest > node.lower), jnp.minimum(lowest, upper), node.lower), upper
