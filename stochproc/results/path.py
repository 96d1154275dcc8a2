"""Stored paths."""

import functools
from collections.abc import Sequence
from typing import Any, final, overload

import numpy as np

from stochproc._checks import Floats, frozen, reals, shown
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.results import plots
from stochproc.results.block import Block
from stochproc.results.knots import KnotStore
from stochproc.streams import Seed


@final
class Path:
    """One simulated path, with bounds that surely contain the true path at all times.

    Call it to read it at any times. `simulate` and `UniformScheme.solve` build it.
    """

    _block: Block

    def __init__(self) -> None:
        raise TypeError("Path has no public constructor; get one from simulate or solve.")

    @classmethod
    def _of(cls, block: Block, noise: BrownianSkeleton | None = None) -> "Path":
        path = object.__new__(cls)
        path._block = block
        if noise is not None:
            path.__dict__["noise"] = noise
        return path

    def __reduce__(self) -> Any:
        return Path._of, (Block(self._block.run, self._block._steps), self.__dict__.get("noise"))

    @property
    def times(self) -> Floats:
        """The times of the knots, from `t0` to `t_end`."""
        return frozen(self._block.times[0])

    @property
    def values(self) -> Floats:
        """The knots."""
        return frozen(self._block.values[0])

    @property
    def n_steps(self) -> int:
        """The number of steps, one less than that of the knots."""
        return int(self._block._count[0])

    @functools.cached_property
    def noise(self) -> BrownianSkeleton | None:
        """The driving noise, or None if the stepper keeps none."""
        steps = self._block._steps
        if steps.noise is None or steps.noise_radius is None:
            return None
        # Summed in radii, so that whole exits add up without rounding.
        walk = np.cumsum(np.append(0.0, steps.noise[0] / steps.noise_radius)) * steps.noise_radius
        return BrownianSkeleton(self.times, walk, steps.noise_radius)

    @functools.cached_property
    def error_bound(self) -> float:
        """The most by which the true path can ever differ from ``path(t)``."""
        block = self._block
        radius, band = (block._steps._rows_of(name)[0] for name in ("radius", "_band"))
        start, flowed, in_band = block.values[0, :-1], block._flowed[0], band != 0
        least = most = start
        if not block._is_held or in_band.any():
            j = np.flatnonzero(in_band)
            flowed = flowed[: self.n_steps].copy()
            flowed[j] = block._sample(np.zeros_like(j), j, np.zeros(len(j)))[0]
            later = block.run._states(flowed[None])[0]
            least, most = np.minimum(start, later), np.maximum(start, later)
        errors = np.maximum(block.upper[0] - least, most - block.lower[0])
        if not block._is_held:  # A fast flow makes the hull far wider than the band around it.
            local = radius * block.run._chart.diffusion_bounds(*block._hulls)[0]
            errors = np.where(in_band, errors, np.minimum(errors, local + np.spacing(abs(start))))
        return float(errors.max())

    def __call__(self, t: Any, *, interpolate: bool = False) -> Any:
        """Return the path at the times `t`.

        It passes through the knots and may jump there. With `interpolate` it is continuous and
        stays inside `bounds`, but may err by twice `error_bound`.
        """
        return self._read(t, interpolate)[0]

    def bounds(self, t: Any) -> tuple[Any, Any]:
        """Return a lower and an upper bound on the true path at the times `t`."""
        return self._read(t, False)[1:]

    def _read(self, t: Any, interpolate: bool) -> tuple[Any, ...]:
        run, times = self._block.run, reals("t", t)
        check_times("t", times, run.t0, run.t_end)
        z = self._block._at(np.zeros(times.size, np.intp), times.flatten(), interpolate)
        states = run._enclose(*(part[None] for part in z))
        return tuple(part.reshape(times.shape)[()] for part in states)

    def plot(self, ax: Any = None) -> Any:
        """Draw the path inside its band, and return the axes."""
        return plots.draw_paths([self._outline()], ax)

    def _outline(self) -> plots.Outline:
        block, n = self._block, self.n_steps
        if n <= plots.N_COLUMNS:
            n_points = 2 if block._is_held else max(2, plots.N_COLUMNS // n)
            j = np.repeat(np.arange(n), n_points)
            elapsed = np.outer(block.durations[0], np.linspace(0, 1, n_points)).ravel()
            z = block._sample(np.zeros_like(j), j, elapsed)
            line, lower, upper = (x[0] for x in block.run._enclose(*(part[None] for part in z)))
            times = self.times[j] + elapsed
            return plots.Outline(times, line, times, lower, upper)
        cuts = self.times.searchsorted(np.linspace(self.times[0], self.times[-1], plots.N_COLUMNS))
        # The step across each cut stands alone, since a long one must not widen its neighbours.
        first = np.unique(np.clip(np.append(cuts - 1, cuts), 0, n - 1))
        times = self.times[np.column_stack([first, np.append(first[1:], n)])].ravel()
        extremes = (edge.reduceat(self.values, first) for edge in (np.minimum, np.maximum))
        lower = np.minimum.reduceat(block.lower[0], first).repeat(2)
        upper = np.maximum.reduceat(block.upper[0], first).repeat(2)
        return plots.Outline(times, np.column_stack(list(extremes)).ravel(), times, lower, upper)

    def __repr__(self) -> str:
        run = self._block.run
        return (
            f"Path({run._chart.name} on [{run.t0:g}, {run.t_end:g}], {self.n_steps:,} steps, "
            f"error_bound={self.error_bound:.3g})"
        )


@final
class Paths(Sequence[Path]):
    """A sequence of `Path`. `simulate` builds it."""

    seed: Seed
    """Pass this as `rng` to repeat the run."""

    def __init__(self, _stores: list[KnotStore], _indices: range, _seed: Seed) -> None:
        self._stores, self._indices, self.seed = _stores, _indices, _seed
        self._firsts = np.cumsum([0] + [store.run.n_paths for store in _stores])

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> Path: ...
    @overload
    def __getitem__(self, index: slice) -> "Paths": ...
    def __getitem__(self, index: int | slice) -> "Path | Paths":
        if isinstance(index, slice):
            return Paths(self._stores, self._indices[index], self.seed)
        if not isinstance(index, int | np.integer):
            raise TypeError(f"The index is {shown(index)}; pass a whole number or a slice.")
        if not -len(self) <= index < len(self):
            raise IndexError(f"The index is {index}, but there are {len(self)} paths.")
        number = self._indices[index]
        store = int(np.searchsorted(self._firsts, number, side="right")) - 1
        return Path._of(self._stores[store].block(number - self._firsts[store]))

    def __call__(self, t: Any, *, interpolate: bool = False) -> Floats:
        """Return every path at the times `t`, with shape ``(n_paths, *t.shape)``."""
        each = [path(t, interpolate=interpolate) for path in self]
        return np.reshape(each, (len(self), *np.shape(t)))

    def bounds(self, t: Any) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds at the times `t`, each shaped as ``paths(t)``."""
        both = np.reshape([path.bounds(t) for path in self], (len(self), 2, *np.shape(t)))
        return both[:, 0], both[:, 1]

    @property
    def error_bound(self) -> float:
        """The greatest `Path.error_bound`."""
        return max((path.error_bound for path in self), default=0.0)

    def plot(self, ax: Any = None) -> Any:
        """Draw each path inside its band, and return the axes."""
        return plots.draw_paths([path._outline() for path in self], ax)

    def __repr__(self) -> str:
        run = self._stores[0].run
        counts = np.concatenate([np.diff(store.offsets) - 1 for store in self._stores])
        return (
            f"Paths({len(self):,} of {run._chart.name} on [{run.t0:g}, {run.t_end:g}], "
            f"{counts[list(self._indices)].sum():,} steps in all)"
        )


def check_times(name: str, times: Floats, t0: float, t_end: float) -> None:
    """Refuse times at which a path does not exist."""
    outside = (times < t0) | (times > t_end)
    if outside.any():
        raise ValueError(
            f"{name} {'holds' if times.ndim else 'is'} {times[outside].flat[0]}, outside the "
            f"path's span [{t0}, {t_end}]; pass times within it, or simulate for longer."
        )
