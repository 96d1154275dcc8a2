r"""
Did the monkey's bounds collapse?
=================================

A monkey watched moving dots, of which a share, the *coherence*, went one way, and said which. In
the drift-diffusion model its evidence builds up as

.. math:: dX = k \cdot \text{coherence}\,dt + dW

until it meets a bound, and it answers after a further delay. You will fit that model to 2,611
trials, with bounds that stand and with bounds that collapse, and simulate both.
"""

# %%
# The data
# --------
# Roitman and Shadlen collected them (Journal of Neuroscience 22, 2002), and this is the form that
# PyDDM gives them. A right answer is the upper bound.
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochproc as sp

data = Path(globals().get("__file__", ".")).parent / "data" / "roitman_shadlen.csv"
monkey, seconds, coherence, correct = np.loadtxt(data, delimiter=",", skiprows=1).T
is_kept = (monkey == 1) & (seconds > 0.1) & (seconds < 1.65)
seconds, coherence, side = seconds[is_kept], coherence[is_kept], 2 * correct[is_kept] - 1

_, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
for each in np.unique(coherence)[[0, 3, 5]]:
    ax.hist(seconds[coherence == each], np.linspace(0, 1.65, 45), alpha=0.6, label=f"{each:.0%}")
ax.set(xlabel="seconds", ylabel="trials", title="Clear motion is answered sooner")
ax.legend(title="coherence")


# %%
# Bounds that stand
# -----------------
# `log_passage_density` takes what `first_passage` does, and a time and a side for each trial. Each
# trial has its own drift. As is usual, 2% of them are put down to lapses, which come at any time
# within two seconds and on either side.
def likelihood(k, delay, levels):
    evidence = sp.BrownianMotion(mu=k * coherence)
    logs = sp.log_passage_density(evidence, seconds - delay, side, x0=0.0, **levels)
    return np.logaddexp(np.log(0.98) + logs, np.log(0.02 / 4))


def standing(k, height, delay):
    return likelihood(k, delay, {"lower": -height, "upper": height})


first = sp.fit(standing, {"k": 5.0, "height": 1.0, "delay": 0.2})
print(first)


# %%
# Bounds that collapse
# --------------------
# Now the density has no formula, and nothing else changes.
def bounds(height, speed):
    return {
        "lower": lambda t: -height * np.exp(-speed * t),
        "upper": lambda t: height * np.exp(-speed * t),
    }


def collapsing(k, height, speed, delay):
    return likelihood(k, delay, bounds(height, speed))


second = sp.fit(collapsing, {"k": 10.0, "height": 2.0, "speed": 2.0, "delay": 0.2})
print(second)
assert second.aic < first.aic - 1000

# %%
# One more parameter gains over 500 in the log-likelihood.
#
# Simulate what was fitted
# ------------------------
# A fit is better than its rival long before it is good. So draw the experiment 40 times over from
# each model, and compare. Errors hang below the axis.
edges = np.linspace(0, 1.65, 45)
_, axes = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
for ax, found, title in zip(axes, (first, second), ("Standing", "Collapsing"), strict=True):
    k, height, delay = (found.params[name] for name in ("k", "height", "delay"))
    task = {"x0": 0.0, **bounds(height, found.params.get("speed", 0.0))}
    runs = [
        sp.first_passage(sp.BrownianMotion(mu=k * each), **task, t_end=5.0, n_paths=40 * n, rng=n)
        for each, n in zip(*np.unique(coherence, return_counts=True), strict=True)
    ]
    times = delay + np.concatenate([run.times for run in runs])
    sides = np.concatenate([run.side for run in runs])
    for way in (1, -1):
        ax.stairs(way * np.histogram(seconds[side == way], edges)[0], edges, fill=True, color="0.8")
        ax.stairs(way * np.histogram(times[sides == way], edges)[0] / 40, edges, color="C3")
    ax.set(xlabel="seconds", title=f"{title} bounds")
axes[0].set(ylabel="trials: the monkey in grey, the model in red")

# %%
# The density and the simulation share no method, so they check each other. Here is the chance of
# no answer within half a second of evidence, at zero coherence. By chance, the check fails for
# under one seed in a million.
chance = np.exp(sp.log_passage_density(sp.BrownianMotion(), 0.5, 0, **task))
waits = runs[0].times > 0.5
print(f"Computed {chance:.4f}, simulated {waits.mean():.4f}")
assert abs(waits.mean() - chance) < 5 * waits.std() / np.sqrt(len(waits))


# %%
# Where the guarantee ends
# ------------------------
# With no lapses, an answer that comes before the delay is impossible, and a fit cannot start there.
def strict(k, delay):
    evidence = sp.BrownianMotion(mu=k * coherence)
    return sp.log_passage_density(evidence, seconds - delay, side, x0=0.0, lower=-1, upper=1)


try:
    sp.fit(strict, {"k": 10.0, "delay": 0.25})
except ValueError as error:
    print(error)
plt.show()

# %%
# The fix is a shorter delay at the start, or the lapses above.
#
# Next: :doc:`/fitting` has the details, and :doc:`/guarantee` states the promise of a simulation.
