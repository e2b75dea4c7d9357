"""The worked examples, at a smaller size, each against an answer found another way."""

import itertools

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import brentq, lsq_linear

from examples import fit_through_solve, learn_through_solver, predictive_control, sweep_scenarios


def cheapest_vessel(volume):
    """For given plates the best radius is at an end of its range."""
    costs = []
    for shell, head in itertools.product(np.arange(4, 25) / 16, np.arange(2, 13) / 16):

        def length(radius):
            return 1e6 * volume / (np.pi * radius**2) - 4 / 3 * radius

        least, most = (brentq(lambda r, end=end: length(r) - end, 1, 200) for end in (200, 10))
        most = min(most, shell / 0.0193, head / 0.00954)
        for radius in (least, most) if least <= most else ():
            design = {"radius": radius, "length": length(radius), "shell": shell, "head": head}
            costs.append(sweep_scenarios.cost(design, volume))
    return min(costs)


def test_sweep_finds_each_optimum_and_its_slope(tmp_path):
    sweep = sweep_scenarios.main(tmp_path / "plot.png", count=12)
    below, exact, above = (
        np.array([cheapest_vessel(volume + h) for volume in sweep.volume]) for h in (-1e-5, 0, 1e-5)
    )
    assert_allclose(sweep.best.fun, exact, rtol=1e-5)
    assert_allclose(sweep.marginal_cost, (above - below) / 2e-5, rtol=1e-5)
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def cheapest_plan(now):
    """For each pattern of on and off, the rest is least squares within bounds."""
    house, hours = predictive_control, np.arange(predictive_control.HORIZON)
    decay = np.tril((1 - house.LEAK) ** (hours[:, None] - hours))
    drift = (1 - house.LEAK) ** (hours + 1) * now.inside + decay @ (house.LEAK * now.outside)
    effect, wanted = house.GAIN * decay, house.COMFORT - drift
    aim = wanted - np.linalg.solve(effect.T, now.price) / 2
    costs = []
    for on in map(np.array, itertools.product([0, 1], repeat=len(hours))):
        power = lsq_linear(effect, aim, (house.LEAST_POWER * on, on + 1e-12), method="bvls").x
        wear = house.WEAR * np.sum(np.diff(on, prepend=now.was_on) ** 2)
        costs.append(np.sum((effect @ power - wanted) ** 2) + now.price @ power + wear)
    return min(costs)


def test_control_carries_out_an_optimal_plan_each_hour(tmp_path):
    log = predictive_control.main(tmp_path / "plot.png", hours=10)
    situations = [jax.tree.map(lambda a, i=i: a[i], log.situation) for i in range(10)]
    assert log.feasible.all()
    assert_allclose(log.cost, [cheapest_plan(now) for now in situations], rtol=1e-4)
    assert set(log.plan["on"][:, 0]) == {0, 1}
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_fit_recovers_the_cost_curves(tmp_path):
    found = fit_through_solve.main(tmp_path / "plot.png", count=12, steps=50)
    assert_allclose(found.curves[-1], fit_through_solve.TRUTH, rtol=0.1)
    assert found.losses[-1] < found.losses[0] / 20
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def bakery_profits(layers, days):
    """For each choice of goods, the best plan fills the oven in the order of their margins."""
    bakery = learn_through_solver
    expected = np.asarray(bakery.forecast(layers, days.features))
    margins, planned, earned = bakery.PRICE - bakery.INGREDIENTS, [], []
    for on in map(np.array, itertools.product([0, 1], repeat=4)):
        baked, hours = np.zeros_like(expected), bakery.OVEN_HOURS - bakery.WARM_UP * on.sum()
        for good in np.argsort(-margins):
            baked[:, good] = np.minimum(on[good] * expected[:, good], hours - baked.sum(axis=1))
        cost = baked @ bakery.INGREDIENTS + bakery.SET_UP @ on + bakery.WAGES * baked.sum(1) ** 2
        planned.append(baked @ bakery.PRICE - cost)
        earned.append(np.minimum(baked, days.demand) @ bakery.PRICE - cost)
    return np.choose(np.argmax(planned, axis=0), earned)


def test_training_through_the_solver_earns_more_from_worse_forecasts(tmp_path):
    (trial,) = learn_through_solver.main(tmp_path / "plot.png", 1, steps=16, held_out_batches=1)
    exact = [bakery_profits(net, trial.held_out).mean() for net in trial.networks]
    assert_allclose(trial.profits, exact, rtol=1e-3)
    days = learn_through_solver.draw_days(np.random.default_rng(99), 20_000)
    accurate, _, profitable = (bakery_profits(net, days).mean() for net in trial.networks)
    assert profitable > 1.02 * accurate
    assert trial.errors[2] > trial.errors[0]
    assert (tmp_path / "plot.png").stat().st_size > 10_000
