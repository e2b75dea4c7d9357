"""The stages for one model, their sizes, and the arrays and routines that each works on."""

from typing import Any

import numpy as np

from jaxminlp._methods.hybrid import tuning
from jaxminlp._methods.hybrid.enumeration import Enumeration, point_count
from jaxminlp._methods.hybrid.policy import StageName, Traits
from jaxminlp._methods.hybrid.population import Population
from jaxminlp._methods.hybrid.stage import PointModel
from jaxminlp._methods.hybrid.tabu import Tabu
from jaxminlp._methods.hybrid.tree.stage import Tree
from jaxminlp._methods.hybrid.tree.state import TreeModel
from jaxminlp._model.arrays import Array, namespace
from jaxminlp._model.flat import LOOSE_TOLERANCE, Flat
from jaxminlp._presolve.model import PresolvedModel, presolved
from jaxminlp._presolve.space import Space, padded
from jaxminlp._presolve.work import INSTRUCTION, work_of

Stage = Enumeration | Tree | Tabu | Population


def stages_of(model: PresolvedModel, lanes: int | None, *, for_run: bool) -> list[Stage]:
    """In the order of `StageName`. In `run`, the scenarios fill a wide device."""
    width = lanes or (tuning.CPU_LANES if model.on_cpu or for_run else tuning.ACCELERATOR_LANES)
    depth = next((d for n, d in tuning.POOL_DEPTHS if model.n <= n), tuning.LEAST_POOL_DEPTH)
    if for_run:
        depth = max(tuning.LEAST_POOL_DEPTH, int(model.layout.discrete.sum()) // 2)
    families = lanes or tuning.FAMILIES_PER_LANE * width
    tabu, population = Tabu(width, tuning.MOVES), Population.of(families, model, for_run=for_run)
    return [Enumeration(width), Tree(width, depth, is_steady=not model.on_cpu), tabu, population]


def traits_of(
    model: PresolvedModel, flat: Flat, space: Space, convex: bool, count: float
) -> Traits:
    """From a space of known bounds, in which enumeration would try ``count`` points."""
    lower, upper = model.genome.bounds(space)
    work = np.inf
    if count < 2 ** np.finfo(flat.dtype).nmant:
        batch = _point_work(model, flat, StageName.ENUMERATION)
        work = count / tuning.CPU_LANES * batch
    return Traits(
        convex=convex,
        is_rugged=len(model.sides.row) == 0 or not model.is_scalar,
        real_share=float(np.sum((lower < upper) & ~space.discrete) / max(np.sum(lower < upper), 1)),
        free_columns=int(np.sum(space.lower < space.upper)),
        enumeration_work=work,
    )


def _size(model: PresolvedModel) -> int:
    size = model.layout.size + (model.structure.size if model.structure else 0)
    return max(size, int(model.newton_terms / tuning.NEWTON_TERMS_PER_SIZE))


def heuristics_lead(model: PresolvedModel, lanes: int | None) -> bool:
    """Whether the model is so large that they find good points before a tape could be built."""
    if lanes is not None or not _has_heuristics(model):
        return False
    layout, has_rows = model.layout, len(model.sides.row) > 0
    # Each stage takes a second or two to compile array code, and real columns need the dearest.
    if has_rows and not model.is_scalar and not layout.discrete.all():
        return enumeration_size(model, model.declared_space) > tuning.WHOLE_ENUMERATION
    is_wide = has_rows and layout.discrete.any() and layout.size >= tuning.LEADING_COLUMNS
    return is_wide or _size(model) >= (
        tuning.LEADING_SIZE if has_rows else tuning.RUGGED_LEADING_SIZE
    )


def _has_heuristics(model: PresolvedModel) -> bool:
    return model.structure is not None and model.dtype == np.float64


def leading_traits(model: PresolvedModel, flat: Flat, convex: bool) -> Traits:
    """Before the lanes have been set up. They wait until that is a small part of the work."""
    size, is_free = _size(model), flat.lower < flat.upper
    wait = tuning.LANES_WAIT + tuning.WAIT_PER_SQUARED_SIZE * size**2
    is_rugged = len(model.sides.row) == 0
    return Traits(
        convex=convex,
        is_rugged=is_rugged,
        real_share=float(np.sum(is_free & ~flat.discrete) / max(is_free.sum(), 1)),
        free_columns=int(is_free.sum()),
        enumeration_work=np.inf,
        heuristics_share=tuning.LEADING_HEURISTICS_SHARE,
        lanes_wait=wait if size <= tuning.LARGEST_FOR_LANES else np.inf,
    )


def with_heuristics(traits: Traits, model: PresolvedModel) -> Traits:
    """Beside the lanes, if there are choices for them to make and no proof is sure to come."""
    is_wanted = model.layout.discrete.any() and traits.enumeration_work > tuning.AWAITED_ENUMERATION
    share = tuning.RUGGED_HEURISTICS_SHARE if traits.is_rugged else tuning.HEURISTICS_SHARE
    share *= _has_heuristics(model) and is_wanted
    return traits._replace(heuristics_share=share, heuristics_wait=tuning.HEURISTICS_DELAY)


def enumeration_size(model: PresolvedModel, space: Space) -> float:
    """How many values of the genes there are; infinite if trying them would not try everything."""
    done = model.elimination
    is_whole = done is None or done.is_exact or not done.columns.any()
    return point_count(space, model.genome) if is_whole else np.inf


def is_too_dense(model: PresolvedModel, flat: Flat) -> bool:
    """Whether the tree would need dense matrices, and too large or too slow ones."""
    if model.has_tree_tapes:
        return False
    has_rival = _has_heuristics(model) and model.on_cpu
    is_slow = has_rival and _newton_work(model, flat) > tuning.SLOWEST_DENSE
    return is_slow or tuning.CPU_LANES * model.n * (model.n + model.m) > tuning.MOST_DENSE


def _newton_work(model: PresolvedModel, flat: Flat) -> float:
    n, m = model.n, model.m
    return work_of(model.kkt_oracle(flat).of_steps, passes=4 * n, products=n**2 * (n / 6 + m))


def is_loose(flat: Flat) -> Array:
    return (flat.tolerance > LOOSE_TOLERANCE).any()


def is_presolve_exact(model: PresolvedModel, flat: Flat) -> Array:
    """Whether eliminated variables and one-hot groups leave out no point that matters."""
    if model.structure is None:
        return True
    return ~is_loose(flat) & (not (model.structure.has_steps and model.eliminated.any()))


def is_better_enumerated_whole(flat: Flat) -> bool:
    """Whether presolve would cost a proof that a small, finite space gives without it."""
    values = np.where(flat.discrete, flat.upper - flat.lower + 1, np.inf)
    size = np.log(np.where(flat.lower < flat.upper, values, 1)).sum()
    if size >= np.log(tuning.WHOLE_ENUMERATION):
        return False
    return not is_presolve_exact(presolved(flat, by_class=True), flat)


def stage_model(
    name: StageName, stage: Stage, model: PresolvedModel, flat: Flat, space: Space, convex: bool
) -> Any:
    """What a stage works on, for one set of params and bounds."""
    scale = np.asarray(max(stage.lanes / tuning.CPU_LANES, 1), flat.dtype)
    if not isinstance(stage, Tree):
        lower, upper = model.genome.bounds(space)
        choices = namespace(lower).argsort(lower[:, 0] >= upper[:, 0], stable=True).astype(np.int32)
        evaluator = model.evaluator(flat, for_proof=name == StageName.ENUMERATION)
        work = scale * _point_work(model, flat, name)
        steepest = model.elimination.steepest if model.elimination else np.zeros(flat.size)
        steepest = padded(steepest.astype(flat.dtype), model.n)[:, None]
        return PointModel(space, evaluator, model.genome, choices, steepest, work)
    n, m, oracle, propagator = model.n, model.m, model.kkt_oracle(flat), model.propagator(flat)
    iteration = _newton_work(model, flat)
    iteration += INSTRUCTION * float(np.dot(tuning.ITERATION_LINES, (1, n, m)))
    a_round = work_of(propagator.tape) + INSTRUCTION * float(np.dot(tuning.ROUND_LINES, (1, n)))
    return TreeModel(
        space=space,
        declared_lower=padded(flat.lower, n)[:, None],
        declared_upper=padded(flat.upper, n)[:, None],
        oracle=oracle,
        propagator=propagator,
        nearness=model.nearness,
        iteration_work=scale * iteration,
        round_work=scale * a_round,
        tree_share=np.asarray(
            tuning.CONVEX_TREE_SHARE if convex else tuning.TREE_SHARE, flat.dtype
        ),
        convex=np.asarray(convex),
    )


def _point_work(model: PresolvedModel, flat: Flat, name: StageName) -> float:
    evaluator = model.evaluator(flat, for_proof=name == StageName.ENUMERATION)
    lines = tuning.GENERATION_LINES if name == StageName.POPULATION else tuning.MOVE_LINES
    own = INSTRUCTION * float(np.dot(lines, (1, model.n, model.m)))
    return own + work_of(evaluator.tape) + work_of(evaluator.function)
