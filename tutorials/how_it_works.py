r"""
How can a bound be sure?
========================

Brownian motion can move any distance in a fixed time. So fix the distance instead, and let the time
be random:

.. math:: t_{n+1} = \inf\{t > t_n : |W(t) - W(t_n)| = r\}.

You will build a band around a Brownian path from these times, and then carry it over to the CIR
process.
"""

# %%
# A band around Brownian motion
# -----------------------------
# With a large radius :math:`r`, each step can be seen.
import matplotlib.pyplot as plt
import numpy as np

import stochproc as sp

brownian = sp.UniformScheme(sp.BrownianMotion(), sp.DossSussmann(radius=0.25))
(path,) = brownian.simulate(x0=0.0, t_end=1.0, rng=0)
path.plot().set(ylabel="W", title="Each step is a box of half-height r")

# %%
# The boxes all have one height, and random lengths. Each ends when the path first touches its top
# or its bottom, and the next is centred there.
#
# The exit time
# -------------
# To draw a box we need only its length and its side. The side is a fair coin. The length is
# :math:`r^2\tau`, where :math:`\tau` is the time to leave :math:`(-1, 1)`. Its law is known, with
# mean 1 and variance 2/3.
exit_law = sp.BrownianExit()
draws = exit_law.sample(100_000, rng=1)
print(f"Mean {draws.mean():.3f} (exactly 1), variance {draws.var():.3f} (exactly 0.667)")

tau = np.linspace(0, 4, 400)
_, ax = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
ax.hist(draws, bins=np.linspace(0, 8, 121), density=True, alpha=0.4, label="draws")
ax.plot(tau, exit_law.pdf(tau), "k", label="density")
ax.set(xlabel="time to leave (-1, 1)", ylabel="density", xlim=(0, 4))
ax.legend()

# %%
# Very short steps are rare, so a path needs about :math:`T/r^2` steps to reach a time :math:`T`.
# The last step is cut short by :math:`T`. Its end is drawn from a second known law, that of the
# position given no exit so far.
#
# A known path inside the band
# ----------------------------
# The exit times and sides are the *skeleton* of the path. To see that nothing escapes, go the other
# way: start from a finely drawn path, and find its skeleton.
t = np.linspace(0, 1, 20_001)


def fine_brownian_path(seed):
    increments = np.random.default_rng(seed).normal(0, np.sqrt(t[1]), len(t) - 1)
    return np.append(0, increments.cumsum())


w = fine_brownian_path(seed=2)
skeleton = sp.BrownianSkeleton.from_path(t, w, radius=0.25)
ax = brownian.solve(skeleton, x0=0.0).plot()
ax.plot(t, w, "k", linewidth=0.5, label="the known path")
ax.plot(skeleton.times, skeleton.values, "o", color="C1", markersize=5, label="its skeleton")
ax.set(ylabel="W")
ax.legend()

# %%
# The band was made from the dots alone. It holds every path that has this skeleton.
#
# Lamperti: make the noise additive
# ---------------------------------
# In the CIR process, :math:`dX = \kappa(\theta - X)\,dt + \sigma\sqrt{X}\,dW`, the size of the
# noise depends on the state. In the coordinate :math:`Z = 2\sqrt{X}/\sigma` it does not:
#
# .. math:: dZ = b(Z)\,dt + dW.
cir = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
lamperti = sp.Lamperti(cir)
x, z = np.linspace(0, 4, 400), np.linspace(0.2, 4, 400)
_, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.2), layout="constrained")
left.plot(x, lamperti.forward(x))
left.set(xlabel="state x", ylabel="unit coordinate z")
right.plot(z, lamperti.drift(z))
right.axhline(0, color="grey", linewidth=0.5)
right.set(xlabel="unit coordinate z", ylabel="drift b(z)")

# %%
# The drift decreases. So two paths with the same noise can only come closer, and the errors of the
# steps do not add up.
#
# Doss-Sussmann: drive it with the skeleton
# -----------------------------------------
# Between exits, follow the ordinary equation :math:`z' = b(z)`. At an exit, jump by :math:`\pm r`.
# The true :math:`Z` then stays within :math:`2r`, for ever; :doc:`/guarantee` has the short proof.
#
# As a check, solve the same equation on the fine grid by another method, the implicit Euler scheme
# for :math:`b(z) = 1/z - 3z/8`.


def fine_cir_path(x0, w):
    z, damping = [2 * np.sqrt(x0)], 1 + 3 * t[1] / 8
    for increment in np.diff(w):
        moved = z[-1] + increment
        z.append((moved + np.sqrt(moved**2 + 4 * damping * t[1])) / (2 * damping))
    return (np.array(z) / 2) ** 2


def solve_cir(x0, w, radius):
    scheme = sp.UniformScheme(cir, sp.DossSussmann(radius))
    return scheme.solve(sp.BrownianSkeleton.from_path(t, w, radius), x0=x0)


truth = fine_cir_path(1.0, w)
print("radius  steps  error bound  largest error  points outside")
for radius in (0.2, 0.1, 0.05, 0.025):
    path = solve_cir(1.0, w, radius)
    lower, upper = path.bounds(t)
    error, outside = np.abs(path(t) - truth).max(), np.sum((truth < lower) | (truth > upper))
    print(f"{radius:6} {path.n_steps:6} {path.error_bound:12.3f} {error:14.3f} {outside:15}")

# %%
# Halving the radius halves the bound, and takes about four times the steps. Here are three such
# paths, with the fine solution drawn in each band.
_, ax = plt.subplots(figsize=(8, 3.8), dpi=150, layout="constrained")
for x0, seed, colour in ((0.3, 7, "C0"), (1.2, 38, "C1"), (2.4, 15, "C2")):
    driver = fine_brownian_path(seed)
    lower, upper = solve_cir(x0, driver, radius=0.1).bounds(t)
    ax.fill_between(t, lower, upper, color=colour, alpha=0.4, linewidth=0)
    ax.plot(t, fine_cir_path(x0, driver), "k", linewidth=0.4)
ax.set(xlabel="time", ylabel="state", xlim=(0, 1), ylim=0)
ax.set_title("CIR paths (black) inside their simulated bands")

# %%
# The bands have one width in :math:`Z`, so they are wider where the state is large.
#
# Where the guarantee ends
# ------------------------
# The proof needed a drift that decreases. If :math:`\sigma^2 > 4\kappa\theta`, it increases
# without limit near zero.
rough = sp.CIR(kappa=0.5, theta=0.04, sigma=1.0)
try:
    sp.UniformScheme(rough, sp.DossSussmann(radius=0.05))
except ValueError as error:
    print(error)

# %%
# `ExactStepper`, which `simulate` uses, proposes the same boxes and rejects
# some, so that those it keeps have the law of the diffusion itself. It makes no error that could
# grow, and it sizes each box to your tolerance.
print(sp.simulate(rough, x0=0.04, t_end=1.0, tol=0.01, rng=0)[0])
plt.show()

# %%
# Next: :doc:`near_zero`
