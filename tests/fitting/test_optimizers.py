"""Optax's optimisers and wrappers: each works, or is refused by name."""

import jax
import optax
import pytest

import bonejax as bj
from tests.fitting.problems import DESIGN, LINE, fit_line, numbers, regression

ADAM = optax.adam(optax.cosine_decay_schedule(0.05, 150))
KEY = jax.random.key(0)
WORKING = {
    "noisy_sgd": optax.chain(optax.trace(0.8), optax.noisy_sgd(2e-6, eta=1, key=KEY)),
    "add_noise": optax.chain(optax.add_noise(1, 0.55, KEY), ADAM),
    "lookahead": optax.chain(optax.clip(1e4), optax.lookahead(ADAM, 3, 0.8)),
    "MultiSteps": optax.MultiSteps(ADAM, 2),
    "sophia": optax.contrib.sophia(optax.cosine_decay_schedule(0.01, 250), b1=0.8, gamma=0.05),
    "sam": optax.contrib.sam(ADAM, optax.sgd(1e-7), opaque_mode=True),
}


@pytest.mark.parametrize("name", WORKING)
def test_an_optimiser_with_a_convention_of_its_own_reaches_the_optimum_alone(name):
    best = fit_line(optimizer=WORKING[name], steps=250, polish=0)
    assert numbers(best.values) == pytest.approx(regression(DESIGN, LINE, 0.4)[0], rel=1e-2)


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (optax.contrib.dpsgd(0.1, 1.0, 0.1, 0), "dpsgd, needs a gradient for each example"),
        (optax.masked(ADAM, {"k": True}), r"\(masked, scale_by_adam.*one vector"),
        (optax.lookahead(optax.lbfgs(), 3, 0.5), r"\(lookahead, scale_by_lbfgs"),
        (optax.adam, "one of Optax's"),
    ],
)
def test_an_optimiser_that_cannot_work_is_refused_by_name(optimizer, words):
    with pytest.raises(bj.InputError, match=words):
        fit_line(optimizer=optimizer)
