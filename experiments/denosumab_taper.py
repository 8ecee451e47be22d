"""The doses for coming off denosumab that keep the rebound smallest, designed by gradient.

After two years of 60 mg every six months, a budget of 60 mg more is shared among doses a month
apart for two years. `python experiments/denosumab_taper.py --out results`
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import bonejax as bj

TREATMENT_DAYS = [0, 180, 360, 540]
TREATMENT_MG = 60.0
TAPER_DAYS = 720 + 30 * np.arange(24)
BUDGET_MG = 60.0
DAYS = np.arange(0, 2555, 5)  # seven years, so that a rebound that is only delayed is still seen
SCENARIO = bj.Scenario(bj.Postmenopausal(), drug=bj.Denosumab(days=[*TREATMENT_DAYS, *TAPER_DAYS]))
# How closely the smooth peak follows the true one. Sharper is closer, but then fewer of the days
# near the peak have a say in the gradient.
SHARPNESS = 100
LEARNING_RATE = 0.2


def course(doses):
    """The treatment, followed by these doses on the days of the taper."""
    amounts = jnp.append(jnp.full(len(TREATMENT_DAYS), TREATMENT_MG), doses)
    return bj.simulate(SCENARIO.replace({"drug.mg": amounts}), DAYS, observe=("CTX", "BMD"))


def doses_of(logits):
    """Shares of the budget. The last is drug that is not used, so any logits are within it."""
    return BUDGET_MG * jax.nn.softmax(logits)[:-1]


def smooth_peak(logits):
    """A smooth stand-in for the peak of CTX: the log-sum-exp over the days."""
    CTX = course(doses_of(logits))["CTX"]
    return jax.nn.logsumexp(SHARPNESS * CTX) / SHARPNESS


def design(iterations):
    """The doses that Adam reaches, from equal shares."""
    gradient = jax.jit(jax.grad(smooth_peak))
    optimizer = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, iterations))
    logits = jnp.zeros(len(TAPER_DAYS) + 1)
    state = optimizer.init(logits)
    for _ in range(iterations):
        updates, state = optimizer.update(gradient(logits), state)
        logits = optax.apply_updates(logits, updates)
    return np.asarray(doses_of(logits))


def draw(runs, designed, path):
    figure, (resorption, density, doses) = plt.subplots(
        3, figsize=(7, 7), sharex=True, layout="constrained"
    )
    for name, run in runs.items():
        resorption.plot(DAYS, run["CTX"], label=name)
        density.plot(DAYS, run["BMD"])
    resorption.set(ylabel="CTX / baseline")
    resorption.legend(frameon=False)
    density.set(ylabel="BMD / baseline")
    doses.bar(TAPER_DAYS, designed, width=20, color="C3")
    doses.set(xlabel="time (day)", ylabel="designed dose (mg)")
    figure.savefig(path)


def main(out, size=400):
    """Gives the peak of CTX under each schedule, after `size` iterations of the design."""
    count = len(TAPER_DAYS)
    schedules = {
        "stop at once": np.zeros(count),
        "one more dose": np.append(BUDGET_MG, np.zeros(count - 1)),
        "equal doses": np.full(count, BUDGET_MG / count),
        "designed": design(size),
    }
    runs = {name: course(doses) for name, doses in schedules.items()}
    peaks = {name: float(run["CTX"].max()) for name, run in runs.items()}
    for name, doses in schedules.items():
        print(f"{name}: {doses.sum():.1f} mg, CTX peaks at {peaks[name]:.2f}")
    print("designed doses, mg:", schedules["designed"].round(2).tolist())
    out.mkdir(parents=True, exist_ok=True)
    draw(runs, schedules["designed"], out / "denosumab_taper.png")
    return peaks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
