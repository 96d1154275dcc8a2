"""A stepper with most abilities, and a functional of Poisson times, in NumPy and promised names."""

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.special import ndtri

import stochproc as sp

_NODES, _WEIGHTS = legendre.leggauss(8)
_SIGNS = np.array([-1, 1, -1, 1])  # Of the two levels that stand still, and the two that move.
_NEVER = 7.0  # No step goes this many standard deviations, but for a chance of 5e-12.


class Bridges(sp.Stepper):
    """Gaussian steps, for a drift in unit coordinates that does not depend on the state.

    Between two knots the path is a Brownian bridge, which gives one extreme or one passage. Those
    are exact if the drift is constant and the levels are straight.
    """

    has_tolerance = False
    block_length = 1

    def __init__(self, without=None):
        abilities = {"first_passage", "stops", "extremes", "marks", "time", "per_path"}
        self.supports = frozenset(abilities - {without})

    def start(self, batch):
        return np.column_stack([batch.z, batch.z])

    def advance(self, batch):
        course, now, z = batch.course, batch.time, batch.z
        limits, paths = batch.own or course, np.arange(batch.n_paths)
        speed = 1.0 if batch.own is None or batch.own.speed is None else batch.own.speed
        wait, noise, bridge, first, second = batch.uniforms(5).T

        # A step is so short that only the nearest level is within reach.
        gaps = _SIGNS * (_levels(batch, now) - z[:, None])
        nearest, farther = gaps.argmin(axis=1), np.sort(gaps, axis=1)[:, 1]
        longest = np.minimum((farther / _NEVER) ** 2 / speed, 0.5)
        stop = np.append(course.stops, np.inf)[course.stops.searchsorted(now, "right")]
        with np.errstate(divide="ignore"):
            poisson_time = now - np.log(wait) / batch.mark_rates
        time = np.minimum(np.minimum(now + longest, limits.horizon), np.minimum(stop, poisson_time))

        variance, shift = speed * (time - now), speed * _integrated_drift(batch, time)
        end, side = z + shift + np.sqrt(variance) * ndtri(noise), _SIGNS[nearest]
        before, after = gaps[paths, nearest], side * (_levels(batch, time)[paths, nearest] - end)
        hits = 2 * before * after <= -variance * np.log(bridge)
        if hits.any():
            share = _share_until_hit(*(x[hits] for x in (before, after, variance, first, second)))
            time[hits] = np.minimum(now[hits] + share * (time - now)[hits], time[hits])
            end[hits] = _levels(batch, time)[hits, nearest[hits]]

        spread = np.sqrt((end - z) ** 2 - 2 * variance * np.log(first))
        batch.memory[:, 0] = np.minimum(batch.memory[:, 0], (z + end - spread) / 2)
        batch.memory[:, 1] = np.maximum(batch.memory[:, 1], (z + end + spread) / 2)
        return sp.Steps(
            times=np.column_stack([now, time]),
            knots=np.column_stack([z, end]),
            radius=(abs(end - z) + abs(shift) + _NEVER * np.sqrt(variance))[:, None],
            count=np.ones(batch.n_paths, int),
            marked=(time == poisson_time)[:, None],
            stopped=side * (hits & (nearest > 1)),
            minimum=batch.memory[:, 0],
            maximum=batch.memory[:, 1],
        )


def _integrated_drift(batch, until):
    course, own, half = batch.course, batch.own, (until - batch.time) / 2
    if own is not None and own.weights is not None:
        return 2 * half * (own.weights * np.transpose(course.drift_terms(batch.z))).sum(axis=1)
    times = batch.time[:, None] + half[:, None] * (1 + _NODES)
    return half * (course.drift(batch.z[:, None], times) * _WEIGHTS).sum(axis=1)


def _levels(batch, time):
    """Return a column for each level in `_SIGNS`."""
    course, own = batch.course, batch.own
    levels, limits = np.tile(_SIGNS * np.inf, (batch.n_paths, 1)), own or course
    levels[:, 0], levels[:, 1] = limits.lower, limits.upper
    for side in np.flatnonzero(course.moves):
        if own is None or own.levels is None:
            levels[:, 2 + side] = course.levels(time)[side]
        else:
            place = (2 * time - own.span.sum(axis=1)) / np.ptp(own.span, axis=1)
            states = polynomial.polyval(place, own.levels[:, side].T, tensor=False)
            levels[:, 2 + side] = course.setup.transform.forward(states)
    return levels


def _share_until_hit(before, after, variance, first, second):
    """For a bridge that meets a level, the odds of this share are inverse Gaussian."""
    mean, skew = before / abs(after), ndtri(first) ** 2 * variance / (2 * before * abs(after))
    ratio = 1 + skew + np.sqrt(skew * (2 + skew))
    odds = np.where(second < ratio / (1 + ratio), mean / ratio, mean * ratio)
    return odds / (1 + odds)


class SquaredDistance(sp.Functional):
    """An unbiased estimate of the discounted integral of ``(x - x0)**2``, from Poisson times."""

    supports = frozenset({"per_path", "jumps"})

    def exact_needs(self, t0, t_end):
        return sp.Needs(poisson_rate=4.0)

    def start(self, run):
        return np.zeros(run.n_paths)

    def update(self, state, block):
        seen, x0 = block.poisson_times, np.broadcast_to(block.run.inputs.x0, len(state))
        np.add.at(state, seen.rows, seen.weights * (seen.values - x0[seen.rows]) ** 2 / seen.rates)
        return state

    def finish(self, state, run):
        return sp.Enclosure(value=state, lower=state, upper=state)
