r"""
Which choice is made, and when?
===============================

In the drift-diffusion model of a decision, evidence builds up as

.. math:: dX = 0.8\,dt + dW,

until it meets one of two bounds. The upper one is the right answer. Under a deadline the bounds
collapse, here as :math:`\pm(1.2 - 0.6\,t)`. You will draw choices and response times with no bias.
"""

# %%
# Paths between bounds that move
# ------------------------------
# A level is a number or a function of time. A path ends where it meets one.
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stochproc as sp


def bound(t):
    return 1.2 - 0.6 * t


evidence = sp.BrownianMotion(mu=0.8)
task = {"x0": 0.0, "t_end": 2.0, "lower": lambda t: -bound(t), "upper": bound}

_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
paths = sp.simulate(evidence, **task, tol=0.03, n_paths=100, rng=0)
for side, colour, n_shown in ((1, "C2", 5), (-1, "C3", 2)):
    for path in [path for path in paths if side * path.values[-1] > 0][:n_shown]:
        ax.plot(path.times, path.values, "o-", color=colour, linewidth=0.6, markevery=[-1])
ax.plot([0, 2, 0], [1.2, 0, -1.2], "k", linewidth=2)
ax.set(xlabel="seconds", ylabel="evidence", title="Right choices in green, and errors in red")

# %%
# The bounds meet at two seconds, so every trial has ended by then.
#
# Choices and response times
# --------------------------
# `first_passage` needs no tolerance. Its ``side`` is the choice, and its ``times`` are exact.
trials = sp.first_passage(evidence, **task, n_paths=200_000, rng=1)
is_right = trials.side > 0

# %%
# The backward equation of this model, solved numerically, gives the accuracy and the mean time to
# many digits. By chance, each check fails for under one seed in a million.
ACCURACY, MEAN_TIME = 0.786592, 0.616898
for name, values, known in (("Accuracy", is_right, ACCURACY), ("Time", trials.times, MEAN_TIME)):
    print(f"{name:8}: {values.mean():.4f} +- {stats.sem(values):.4f}, known {known:.4f}")
    assert abs(values.mean() - known) < 5 * stats.sem(values)

# %%
# Why errors are slow
# -------------------
# With fixed bounds, a late choice is as good as an early one. With collapsing bounds it rests on
# less evidence. By Girsanov's theorem, the odds that a choice at the bound :math:`a` is right are
# :math:`e^{2 \cdot 0.8\,a}`, whenever it is made.
no_deadline = task | {"t_end": np.inf, "lower": -1.2, "upper": 1.2}
fixed = sp.first_passage(evidence, **no_deadline, n_paths=200_000, rng=2)

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
edges = np.linspace(0, 2, 51)
for chosen, colour, label in ((is_right, "C2", "right"), (~is_right, "C3", "errors")):
    left.hist(trials.times[chosen], edges, density=True, color=colour, alpha=0.5, label=label)
left.set(xlabel="response time, seconds", ylabel="density", title="Errors come later")
left.legend()

edges, t = np.linspace(0.1, 1.3, 11), np.linspace(0, 2, 100)
for each, height, label in ((fixed, bound(0 * t), "fixed"), (trials, bound(t), "collapsing")):
    accuracy = stats.binned_statistic(each.times, each.side > 0, bins=edges).statistic
    right.plot(t, 1 / (1 + np.exp(-1.6 * height)), "k", linewidth=0.8)
    right.plot((edges[1:] + edges[:-1]) / 2, accuracy, "o", label=f"{label} bounds")
right.set(xlabel="response time, seconds", ylabel="accuracy", title="Late choices are worse")
right.legend()

# %%
# The lines are those odds, and the dots are simulated.
#
# Trials that differ
# ------------------
# Between fixed bounds, errors take just as long as right choices. People's do not, and the usual
# account is that trials differ. Any number in a run may be an array, with an entry for each path.
rng, n_trials = np.random.default_rng(5), 100_000
drifts, starts = rng.normal(0.8, 1.0, n_trials), rng.uniform(-1.0, 1.0, n_trials)
designs = {
    "All alike": (0.8, 0.0),
    "The drift varies": (drifts, 0.0),
    "The start varies": (0.8, starts),
}

_, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True, layout="constrained")
edges, outcomes = np.linspace(0, 4, 41), {}
for ax, (name, (drift, start)) in zip(axes, designs.items(), strict=True):
    each = outcomes[name] = sp.first_passage(
        sp.BrownianMotion(mu=drift), **no_deadline | {"x0": start}, n_paths=n_trials, rng=6
    )
    for side, colour, label in ((1, "C2", "right"), (-1, "C3", "errors")):
        times = each.times[each.side == side]
        label = f"{label}: mean {times.mean():.2f} s"
        ax.hist(times, edges, density=True, color=colour, alpha=0.5, label=label)
    ax.set(xlabel="response time, seconds", title=name)
    ax.legend()
axes[0].set_ylabel("density")

# %%
# If the drift varies, errors come mostly from trials with a weak one, so they are slow. If the
# start varies, they come mostly from trials that began near the wrong bound, so they are fast.
#
# Row *i* of a result belongs to entry *i*. So each trial can be checked against its own mean time,
# which is :math:`1.2 \tanh(1.2\,v)/v` for the drift :math:`v`.
excess = outcomes["The drift varies"].times - 1.2 * np.tanh(1.2 * drifts) / drifts
assert abs(excess.mean()) < 5 * stats.sem(excess)

# %%
# A function gets a value for each path through `PerPath`. Here the evidence leaks, and each trial's
# bounds collapse at their own speed. :doc:`/per_path` says which such models are quick.
leaky = sp.Diffusion(drift=sp.PerPath(lambda x, v: v - 0.25 * x, v=drifts), diffusion=1.0)
speeds = rng.uniform(0.5, 2.0, n_trials)
lower, upper = (
    sp.PerPath(lambda t, height, speed: height * np.exp(-speed * t), height=height, speed=speeds)
    for height in (-1.2, 1.2)
)
print(sp.first_passage(leaky, x0=starts, t_end=2.0, lower=lower, upper=upper, rng=7))

# %%
# The bias of a grid
# ------------------
# The usual simulator checks the bounds only at grid times, so it responds late.
rng = np.random.default_rng(3)
for dt in (0.01, 0.001):
    x, n_steps, total = np.zeros(40_000), 0, 0.0
    while len(x):
        n_steps, total = n_steps + 1, total + dt * len(x)
        x = x + rng.normal(0.8 * dt, np.sqrt(dt), len(x))
        x = x[np.abs(x) < bound(n_steps * dt)]
    print(f"A grid of {1000 * dt:2.0f} ms is {1000 * (total / 40_000 - MEAN_TIME):2.0f} ms late.")

# %%
# A grid that is ten times finer removes only about two thirds of the bias.
#
# Where the guarantee ends
# ------------------------
# The drift may depend on the state and the time, as leaks and pulses need. But the noise must
# be a function of the state times a function of time.
odd = sp.Diffusion(drift=0.8, diffusion=lambda x, t: 1 + 0.4 * np.sin(x - 2 * t))
try:
    sp.first_passage(odd, **task)
except ValueError as error:
    print(error)

# %%
# The fix is a noise of that form, such as one that grows with urgency.
urgent = sp.Diffusion(drift=lambda x: 0.8 - 0.5 * x, diffusion=lambda x, t: 1 + 0.4 * t)
print(sp.first_passage(urgent, **task, n_paths=10_000, rng=4))
plt.show()

# %%
# Next: :doc:`8_ruin`
