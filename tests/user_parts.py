"""Parts as a user would write them: plain NumPy and public names, wrapping none of ours."""

import numpy as np
from scipy.special import ndtr

import stochproc as sp

_TERMS = np.arange(4)


class SeriesExit(sp.PassageTimeSampler):
    """The exit from (-1, 1): by images at short times, and by eigenfunctions at long ones.

    A `slowness` other than 1 makes it the wrong law, that of a motion with variance 1 / slowness.
    """

    law = "brownian_exit"

    def __init__(self, slowness=1.0):
        self.slowness = slowness

    def cdf(self, t):
        t, odd = np.maximum(t, 1e-300)[..., None] / self.slowness, 2 * _TERMS + 1
        short = 4 * ((-1) ** _TERMS * ndtr(-odd / np.sqrt(t))).sum(-1)
        long = 4 / np.pi * ((-1) ** _TERMS / odd * np.exp(-((odd * np.pi) ** 2) * t / 8)).sum(-1)
        return np.where(t[..., 0] < 0.6, short, 1 - long)

    def position_cdf(self, x, t):
        x, t = np.broadcast_arrays(x, np.maximum(t, 1e-300) / self.slowness)
        return self._mass_below(x, t) / self._mass_below(np.ones_like(x), t)

    def _mass_below(self, x, t):
        x, t, image, k = x[..., None], t[..., None], np.arange(-3, 4), np.pi * (_TERMS + 0.5)
        top, bottom = (ndtr((y - 2 * image) / np.sqrt(t)) for y in (x, -1))
        short = ((-1.0) ** image * (top - bottom)).sum(-1)
        long = (np.exp((k[0] ** 2 - k**2) * t / 2) * (np.sin(k * x) + np.sin(k)) / k).sum(-1)
        return np.where(t[..., 0] < 0.6, short, long)


class BallExit(sp.PassageTimeSampler):
    """The Bessel hitting law in dimension 3, from the exit of Brownian motion from (0, 1).

    A `slowness` other than 1 makes it the wrong law.
    """

    law = "bessel_hitting"

    def __init__(self, dimension, start, slowness=1.0):
        self.dimension, self.start, self.slowness = 3.0, start, slowness

    def cdf(self, t):
        t, m = np.maximum(t, 1e-300)[..., None] / self.slowness, _TERMS + 1
        x, odd = self.start, 2 * _TERMS + 1
        if x:
            short = 2 / x * (ndtr((x - odd) / np.sqrt(t)) - ndtr(-(x + odd) / np.sqrt(t)))
        else:
            short = 4 * np.exp(-(odd**2) / (2 * t)) / np.sqrt(2 * np.pi * t)
        long = 2 * (-1) ** m * np.sinc(m * x) * np.exp(-((m * np.pi) ** 2) * t / 2)
        return np.where(t[..., 0] < 0.3, short.sum(-1), 1 + long.sum(-1))

    def position_cdf(self, x, t):
        # Forty terms serve down to this time. Sooner than that, the law is only roughly right.
        x, t = (a[..., None] for a in np.broadcast_arrays(x, np.maximum(t / self.slowness, 2e-3)))
        m = np.arange(1, 41)
        k = np.pi * m
        weights = np.sinc(m * self.start) * np.exp((k[0] ** 2 - k**2) * t / 2)
        below = (weights * (np.sin(k * x) / k - x * np.cos(k * x))).sum(-1)
        return below / (weights * -np.cos(k)).sum(-1)


def _exit(batch, radius):
    """Return when the noise has moved by `radius` or the horizon comes, and how far it moved."""
    sampler, horizon = batch.course.setup.exit_sampler, batch.course.horizon
    u, v = np.split(batch.uniforms(2 * batch.n_steps), 2, axis=1)
    times = np.cumsum(np.column_stack([batch.time, radius**2 * sampler.ppf(u)]), axis=1)
    moves = np.where(times[:, 1:] < horizon, np.sign(v - 0.5), 0.0)
    is_cut = (times[:, :-1] < horizon) & (times[:, 1:] >= horizon)
    moves[is_cut] = sampler.position_ppf(v[is_cut], ((horizon - times[:, :-1]) / radius**2)[is_cut])
    return np.minimum(times, horizon), radius * moves


class Walk(sp.Stepper):
    """Exact steps for a process with no drift in unit coordinates. The path is held between."""

    block_length = 8

    def __init__(self, radius):
        self.radius = radius

    def check(self, setup):
        if setup.transform.drift(setup.transform.forward(1.0)) != 0:
            raise ValueError("Walk needs a process with no drift.")

    def advance(self, batch):
        times, moves = _exit(batch, self.radius)
        knots = np.cumsum(np.column_stack([batch.z, moves]), axis=1)
        return sp.Steps(times=times, knots=knots, radius=self.radius)


class WideSteps(sp.Stepper):
    """For a process with no drift: one step a call, as far as the nearer level allows.

    Each path remembers a limit on its radius, which doubles at every step.
    """

    supports = frozenset({"first_passage"})
    block_length = 1

    def start(self, batch):
        return np.full(batch.n_paths, 0.25)

    def advance(self, batch):
        lower, upper = batch.course.lower, batch.course.upper
        radius = np.minimum(batch.memory, np.minimum(batch.z - lower, upper - batch.z))[:, None]
        batch.memory *= 2
        times, moves = _exit(batch, radius)
        knots = np.column_stack([batch.z, batch.z + moves[:, 0]])
        return sp.Steps(times=times, knots=np.clip(knots, lower, upper), radius=radius)


class LinearFlow(sp.Stepper):
    """Doss-Sussmann steps for a drift that is a falling straight line in unit coordinates."""

    supports = frozenset({"solve"})
    block_length = 16

    def __init__(self, radius):
        self.radius = radius

    def flow(self, setup, z, elapsed):
        at_0, at_1 = setup.transform.drift(np.array([0.0, 1.0]))
        rate = at_0 - at_1
        return z + (at_0 / rate - z) * -np.expm1(-rate * elapsed)

    def advance(self, batch):
        return self._steps(batch.course.setup, batch.z, *_exit(batch, self.radius))

    def follow(self, course, z0, noise):
        times, moves = noise.times - noise.times[0], np.diff(noise.values)
        return self._steps(course.setup, np.array([z0]), times[None], moves[None])

    def _steps(self, setup, z, times, moves):
        knots, flowed = [z], []
        for elapsed, move in zip(np.diff(times).T, moves.T, strict=True):
            flowed.append(self.flow(setup, knots[-1], elapsed))
            knots.append(flowed[-1] + move)
        return sp.Steps(
            times=times,
            knots=np.column_stack(knots),
            flowed=np.column_stack(flowed),
            radius=2 * self.radius,
            error=self.radius,
            noise=moves,
            noise_radius=self.radius,
        )


class Energy(sp.Functional):
    """The integral of the squared state."""

    def start(self, run):
        return np.zeros((run.n_paths, 3))

    def update(self, state, block):
        nearest = np.clip(0, block.lower, block.upper)
        farthest = np.maximum(-block.lower, block.upper)
        terms = np.stack([nearest, block.values[:, :-1], farthest], axis=1) ** 2
        terms *= block.durations[:, None]
        return np.cumsum(np.concatenate([state[..., None], terms], axis=2), axis=2)[..., -1]

    def finish(self, state, run):
        return sp.Enclosure(lower=state[:, 0], value=state[:, 1], upper=state[:, 2])


class Bounce(sp.Stepper):
    """For Brownian motion above a reflecting end, from a multiple of the radius.

    A row ends when it comes to the end. From there, an end step goes up by three radii.
    """

    supports = frozenset({"ends", "band"})
    block_length = 6

    def __init__(self, radius):
        self.radius = radius

    def prepare(self, course):
        return course.setup.band_sampler(course.setup.dimensions[0], 0.0)

    def advance(self, batch):
        course, shape = batch.course, (batch.n_paths, batch.n_steps + 1)
        times, knots, radius = np.full((3, *shape), np.nan)
        band, count = np.zeros(shape, int), np.zeros(batch.n_paths, int)
        times[:, 0], knots[:, 0], end = batch.time, batch.z, course.setup.domain[0]
        rows = np.arange(batch.n_paths)
        for k in range(batch.n_steps):
            (u, v), time, z = batch.uniforms(2, rows).T, times[rows, k], knots[rows, k]
            is_band = z == end
            size, left = np.where(is_band, 3, 1) * self.radius, course.horizon - time
            duration, move = np.empty((2, len(rows)))
            for law, chosen in ((course.plan, is_band), (course.setup.exit_sampler, ~is_band)):
                duration[chosen] = size[chosen] ** 2 * law.ppf(u[chosen])
                move[chosen] = np.where(is_band | (v > 0.5), 1.0, -1.0)[chosen]
                is_cut = chosen & (duration >= left)
                move[is_cut] = law.position_ppf(v[is_cut], (left / size**2)[is_cut])
            times[rows, k + 1] = np.where(duration < left, time + duration, course.horizon)
            knots[rows, k + 1], radius[rows, k] = z + size * move, size
            band[rows, k], count[rows] = -1 * is_band, k + 1
            rows = rows[(duration < left) & (knots[rows, k + 1] > end)]
        return sp.Steps(
            times=times, knots=knots, radius=radius[:, :-1], band=band[:, :-1], count=count
        )


class Shortfall(sp.Functional):
    """How far the state at a date lies below the path's maximum. It needs no tolerance."""

    def __init__(self, date):
        self.date = date

    def exact_needs(self, t0, t_end):
        return sp.Needs(stops=[self.date], maximum=True)

    def start(self, run):
        return np.column_stack([run.x0, np.full(run.n_paths, np.nan)])

    def update(self, state, block):
        state[:, 0] = np.maximum(state[:, 0], block.maximum)
        rows, knots = np.nonzero(block.times == self.date)
        state[rows, 1] = block.values[rows, knots]
        return state

    def finish(self, state, run):
        gap = state[:, 0] - state[:, 1]
        return sp.Enclosure(value=gap, lower=gap, upper=gap)
