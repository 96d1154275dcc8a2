"""The way of a run through the folders."""

import itertools

import matplotlib.pyplot as plt

# Each stage has its column, its row, its job and its home.
STAGES = {
    "call": (0, 2, "The call", "calls.py, scheme.py"),
    "plan": (1, 2, "Check the arguments", "running/"),
    "periods": (2, 2, "Cut time into periods", "timing/"),
    "tables": (3, 2, "Find unit coordinates", "transforms/"),
    "step": (3, 1, "Advance a batch", "steppers/, passage/"),
    "vet": (2, 1, "Vet the steps, add jumps", "steppers/, running/"),
    "read": (1, 1, "Read the block, or store it", "functionals/, paths/"),
    "result": (0, 1, "The result", "results/"),
}
WIDTH, HEIGHT = 0.82, 0.44
ARROW = {"arrowstyle": "-|>", "color": "0.25", "shrinkA": 0, "shrinkB": 0}

_, ax = plt.subplots(figsize=(9, 2.9), layout="constrained")
ax.add_patch(plt.Rectangle((0.53, 0.3), 2.95, 1.05, color="C1", alpha=0.13, linewidth=0))
ax.text(0.58, 0.36, "running/loop.py", family="monospace", size=9)
for x, y, job, home in STAGES.values():
    corner = x - WIDTH / 2, y - HEIGHT / 2
    ax.add_patch(plt.Rectangle(corner, WIDTH, HEIGHT, facecolor="white", edgecolor="C0"))
    ax.text(x, y + 0.09, job, ha="center", va="center", size=9)
    ax.text(x, y - 0.1, home, ha="center", va="center", family="monospace", size=9, color="C0")

places = [stage[:2] for stage in STAGES.values()]
for (x, y), (u, v) in itertools.pairwise(places):
    dx, dy = (u - x) * WIDTH / 2, (v - y) * HEIGHT / 2
    ax.annotate("", (u - dx, v - dy), (x + dx, y + dy), arrowprops=ARROW)
ax.text(3.03, 1.54, "a Course for\neach period", va="center", size=8.5)

ax.plot([1, 1, 3], [1 - HEIGHT / 2, 0.58, 0.58], color="0.25", linewidth=1)
ax.annotate("", (3, 1 - HEIGHT / 2), (3, 0.58), arrowprops=ARROW)
ax.text(2, 0.53, "again, until every path has ended", ha="center", va="top", size=8.5)
ax.set(xlim=(-0.45, 3.5), ylim=(0.27, 2.26))
ax.set_axis_off()
