"""Every optimiser of optax as the inner minimiser, on a bowl whose floor is past a bound."""

import inspect

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

from jaxminlp._nlp.minimisers import _Optax, _Subproblem
from tests.compiling import jit

STEPS = 400
RATE = optax.cosine_decay_schedule(0.1, STEPS)
SGD = optax.sgd(0.1)
NAMES = """
    adabelief adadelta adafactor adagrad adam adamax adamaxw adamw adan amsgrad fromage lamb lars
    lbfgs lion nadam nadamw noisy_sgd novograd optimistic_adam_v2 optimistic_gradient_descent
    polyak_sgd radam rmsprop rprop sgd sign_sgd signum sm3 yogi
    acprop ademamix adopt cocob dadapt_adamw dog dowg galore madgrad momo momo_adam muon prodigy
    schedule_free_adamw schedule_free_sgd simplified_ademamix sophia
"""
OPTIONS = {
    "adadelta": {"learning_rate": 10.0},
    "adafactor": {"learning_rate": RATE},
    "lars": {"learning_rate": RATE, "trust_coefficient": 0.1},
    "noisy_sgd": {"learning_rate": RATE, "eta": 1e-5, "key": 0},
    "rprop": {"learning_rate": 0.1},
    "schedule_free_adamw": {"learning_rate": 0.1},
    "simplified_ademamix": {"learning_rate": 0.02, "b1": 0.9},
    "sm3": {"learning_rate": 0.1},
}
WRAPPED = {
    "lookahead": optax.lookahead(SGD, 3, 0.5),
    "lookahead in a chain": optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(RATE), 3, 0.5)),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9)),
    "MultiSteps": optax.MultiSteps(SGD, 2),
    "apply_if_finite": optax.apply_if_finite(contrib.sophia(RATE), 3),
    "inject_hyperparams": optax.inject_hyperparams(optax.adam)(RATE),
    "reduce_on_plateau": optax.chain(SGD, contrib.reduce_on_plateau()),
    "mechanize": contrib.mechanize(SGD),
    "sam": contrib.sam(SGD, optax.sgd(0.01)),
    "opaque sam": contrib.sam(SGD, optax.sgd(0.01), opaque_mode=True),
}


def named(name):
    build = getattr(optax, name, None) or getattr(contrib, name, None)
    if build is None:
        pytest.skip(f"this release of optax has no {name}")
    rate = inspect.signature(build).parameters.get("learning_rate")
    needs_rate = rate is not None and rate.default is rate.empty
    return build(**OPTIONS.get(name, {"learning_rate": RATE} if needs_rate else {}))


def end_of(optimiser, x):
    def bowl(x):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 - 0.25  # zero at best, as Polyak's step assumes

    problem = _Subproblem(bowl, x, jnp.zeros(2), jnp.full(2, 1.5))
    return _Optax(optimiser, x).descend(problem, STEPS)


@pytest.mark.parametrize("name", [*NAMES.split(), *WRAPPED])
def test_each_optimiser_finds_the_minimum(float64, name):
    optimiser = WRAPPED.get(name) or named(name)
    found = jit(lambda x: end_of(optimiser, x))(np.array([0.3, 0.6]))
    np.testing.assert_allclose(found, [1, 1.5], atol=0.02)


@pytest.mark.parametrize(
    ("optimiser", "reason"),
    [
        (contrib.dpsgd(0.1, 1.0, 0.0, 0), "a batch of examples"),
        (optax.lookahead(contrib.sophia(0.1), 3, 0.5), "obj_fn must be provided"),
        (optax.GradientTransformationExtraArgs(SGD.init, lambda *a, batch, **k: a[:2]), "'batch'"),
    ],
)
def test_one_that_needs_more_is_refused_with_the_reason(optimiser, reason):
    with pytest.raises(TypeError, match=f"inner cannot step.*{reason}"):
        end_of(optimiser, jnp.ones(2))
