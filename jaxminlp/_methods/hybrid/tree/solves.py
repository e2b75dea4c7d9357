"""Start the local solves of nodes, and act on those that end."""

import jax
import jax.numpy as jnp

from jaxminlp._methods.hybrid.stage import Known, sample
from jaxminlp._methods.hybrid.tree import nodes
from jaxminlp._methods.hybrid.tree.nodes import Nodes
from jaxminlp._methods.hybrid.tree.state import Phase, TreeModel, TreeState
from jaxminlp._model.arrays import Array, select, stored
from jaxminlp._model.ranking import Score
from jaxminlp._nlp import interior
from jaxminlp._nlp.barrier import by_precision
from jaxminlp._nlp.interior import Outcome
from jaxminlp._presolve.space import Space

_RUNAWAY = 1e15  # a solve that ends beyond this has found no minimum, only the end of the floats


def launch(model: TreeModel, state: TreeState, known: Known) -> TreeState:
    """Start the lanes whose nodes are ready."""
    space, crew, node = model.space, state.crew, state.crew.nodes
    ready, is_leaf, cutoff = crew.phase == Phase.READY, _is_leaf(space, node), crew.cutoffs(known)
    accuracy = jnp.where(is_leaf, 1e-9, 1e-6).astype(cutoff.dtype)
    coarse = jnp.where(crew.in_tree, 1e-4, 1e-3)
    coarse = jnp.where(is_leaf | (node.column == nodes.REVISIT), accuracy, coarse)
    # A child in a neighbourhood that is slow to converge is most likely infeasible.
    patience = jnp.where(crew.in_tree | node.is_root, 40, 25).astype(cutoff.dtype)
    goal = stored(interior.Goal(*_solver_bounds(model, node), accuracy, coarse, cutoff, patience))
    started = interior.start(space, model.relaxation, goal, space.natural(node.x), node.barrier)
    solver = select(ready, stored(started), state.solver)
    return state._replace(
        crew=crew._replace(phase=jnp.where(ready, Phase.SOLVING, crew.phase)),
        solver=solver._replace(goal=solver.goal._replace(cutoff=cutoff)),
    )


def _is_leaf(space: Space, node: Nodes) -> Array:
    return ~jnp.any(space.discrete & (node.lower < node.upper), 0)


def _solver_bounds(model: TreeModel, node: Nodes) -> tuple[Array, Array]:
    """A node's bounds, in natural coordinates and with an interior to work in.

    A real column that propagation has all but fixed is fixed. Other implied bounds are eased:
    they give the solver its scales, but one that is active would repeat the row that implies it.
    """
    space, (least, most), lower, upper = model.space, model.declared, node.lower, node.upper
    middle = jnp.select([lower == least, upper == most], [lower, upper], lower / 2 + upper / 2)
    thinness = by_precision(lower, 1e-7, 1e-4) * (1 + 1e-2 * abs(middle))
    is_fixed = (upper - lower <= thinness) & jnp.isfinite(middle) & ~space.discrete
    width = jnp.minimum(upper - lower, 1 + jnp.minimum(abs(lower), abs(upper)))
    margin = jnp.where(space.discrete, 0, 0.1 * width + 1e-3)
    lower = jnp.where(is_fixed, middle, jnp.maximum(lower - margin, least))
    upper = jnp.where(is_fixed, middle, jnp.minimum(upper + margin, most))
    return space.natural(lower), space.natural(upper)


def settle(
    space: Space, state: TreeState, known: Known, key: Array
) -> tuple[TreeState, Array, Score, Array]:
    """Prune, retry or mark for splitting each node whose solve has ended.

    Returns:
        The state, the lanes' points, their scores where they are points of the domain, and a
        mask of those that are local optima.
    """
    crew, solver, node = state.crew, state.solver, state.crew.nodes
    ended = (crew.phase == Phase.SOLVING) & (solver.outcome != Outcome.RUNNING)
    converged, failed, infeasible = (
        ended & (solver.outcome == outcome)
        for outcome in (Outcome.CONVERGED, Outcome.FAILED, Outcome.INFEASIBLE)
    )
    x = space.indexed(solver.place.point.x)
    x = jnp.where(space.discrete, jnp.clip(x, node.lower, node.upper), x)
    score, cutoff, is_leaf = solver.place.score, crew.cutoffs(known), _is_leaf(space, node)
    scores = jax.tree.map(lambda part: jnp.where(ended & is_leaf, part, jnp.inf), score)
    found = jnp.where(scores.feasible, scores.fun, jnp.inf)

    # A failure proves nothing: try again from where it ended, and then from elsewhere.
    is_tree_root, is_defined = crew.in_tree & node.is_root, score.excess < jnp.inf
    allowed = jnp.where(crew.in_tree, 2, node.is_root)
    retried = (failed | (infeasible & is_tree_root)) & (crew.retries < allowed)
    moves_away = retried & (~is_defined | (crew.retries > 0))
    # The children of a node that cannot be solved may yet be.
    is_promising = jnp.where(converged, score.fun < cutoff, failed & crew.in_tree & is_defined)
    splits = is_promising & ~is_leaf & ~retried
    x, ended, moves_away = stored((x, ended, moves_away))

    lower, upper = _fixed_by_prices(space, node, solver, cutoff, converged & crew.in_tree)
    solved = node._replace(
        lower=lower,
        upper=upper,
        x=jnp.where(moves_away[None], sample(space, key, len(ended)), x),
        bound=jnp.where(converged, jnp.maximum(solver.bound, node.bound), node.bound),
        barrier=jnp.where(retried, nodes.COLD, nodes.WARM).astype(x.dtype),
    )
    phases = [Phase.READY, Phase.SPLITTING, Phase.IDLE]
    new_crew = crew._replace(
        nodes=select(ended, solved, node),
        phase=jnp.select([retried, splits, ended], phases, crew.phase).astype(jnp.int32),
        cutoff=jnp.minimum(crew.cutoff, found),
        budget=crew.budget - ended,
        unsolved=jnp.where(ended, 0, crew.unsolved),
        retries=jnp.where(ended, (crew.retries + 1) * retried, crew.retries),
    )
    rise = jnp.minimum(jnp.where(converged, solver.bound, jnp.inf), cutoff) - node.bound
    teaches = ended & ~failed & (crew.haste < 1)
    # Rows that look impossible may yet be met far away, so such a node only has a bound.
    floors = jnp.where(infeasible, jnp.fmax(solver.place.floor, node.bound), node.bound)
    floors = jnp.where((failed | infeasible) & ~retried & ~splits, floors, jnp.inf)
    floors = jnp.where(ended & (jnp.max(abs(x), 0) > _RUNAWAY), -jnp.inf, floors)
    has_relaxed = converged & is_tree_root
    patience = 50 + 4 * jnp.sum(space.discrete & (space.lower < space.upper))
    elite = state.elite.used(crew.centre, jnp.where(ended, 1, 0.02))
    state = state._replace(
        crew=new_crew,
        costs=state.costs.observed(node.column, node.move, rise, teaches),
        elite=elite.offered(x, found, patience),
        relaxed=jnp.where(jnp.any(has_relaxed), x[:, jnp.argmax(has_relaxed)], state.relaxed),
        floor=jnp.minimum(state.floor, jnp.min(jnp.where(crew.in_tree, floors, jnp.inf))),
    )
    return state, x, scores, converged & is_leaf


def _fixed_by_prices(
    space: Space, node: Nodes, solver: interior.Lanes, cutoff: Array, applies: Array
) -> tuple[Array, Array]:
    """Reduced-cost fixing: a column cannot leave its bound further than the cutoff pays for."""
    point = solver.place.point
    room = (1.01 * solver.weight * (cutoff - solver.bound) + 1e-5)[None]
    applies = applies[None] & space.discrete & (room > 0)
    highest = jnp.floor(space.indexed(point.x + room / point.at_lower) + 1e-3)
    lowest = jnp.ceil(space.indexed(point.x - room / point.at_upper) - 1e-3)
    highest = jnp.maximum(highest, node.lower)
    upper = jnp.where(applies & (highest < node.upper), highest, node.upper)
    return jnp.where(applies & (lowest > node.lower), jnp.minimum(lowest, upper), node.lower), upper
