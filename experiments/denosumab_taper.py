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

TREATMENT, TAPER, BUDGET = [0, 180, 360, 540], 720 + 30 * np.arange(24), 60.0
DAYS = np.arange(0, 2555, 5)


def main(out, size=400):
    scenario = bj.Scenario(bj.Postmenopausal(), drug=bj.Denosumab(days=[*TREATMENT, *TAPER]))

    def course(doses):
        amounts = jnp.append(jnp.full(len(TREATMENT), 60.0), doses)
        return bj.simulate(scenario.replace({"drug.mg": amounts}), DAYS, observe=("CTX", "BMD"))

    def doses_of(logits):
        # The last share is drug that is not used, so every schedule is within the budget.
        return BUDGET * jax.nn.softmax(logits)[:-1]

    @jax.jit
    @jax.grad
    def slope(logits):
        """Of a smooth stand-in for the peak of CTX."""
        return jax.nn.logsumexp(100 * course(doses_of(logits))["CTX"]) / 100

    optimizer, logits = (
        optax.adam(optax.cosine_decay_schedule(0.2, size)),
        jnp.zeros(len(TAPER) + 1),
    )
    state = optimizer.init(logits)
    for _ in range(size):
        updates, state = optimizer.update(slope(logits), state)
        logits = optax.apply_updates(logits, updates)

    schedules = {
        "stop at once": np.zeros(len(TAPER)),
        "one more dose": BUDGET * np.eye(len(TAPER))[0],
        "equal doses": np.full(len(TAPER), BUDGET / len(TAPER)),
        "designed": np.asarray(doses_of(logits)),
    }
    figure, axes = plt.subplots(3, figsize=(7, 7), sharex=True, layout="constrained")
    peaks = {}
    for name, doses in schedules.items():
        run = course(doses)
        peaks[name] = float(run["CTX"].max())
        axes[0].plot(DAYS, run["CTX"], label=name)
        axes[1].plot(DAYS, run["BMD"])
        print(f"{name}: {doses.sum():.1f} mg, CTX peaks at {peaks[name]:.2f}")
    print("designed doses, mg:", schedules["designed"].round(2).tolist())
    axes[2].bar(TAPER, schedules["designed"], width=20, color="C3")
    for ax, label in zip(
        axes, ("CTX / baseline", "BMD / baseline", "designed dose (mg)"), strict=True
    ):
        ax.set_ylabel(label)
    axes[0].legend(frameon=False)
    axes[2].set_xlabel("time (day)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "denosumab_taper.png")
    return peaks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
