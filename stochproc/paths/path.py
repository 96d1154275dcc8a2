"""Stored paths."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, final, overload

import numpy as np

from stochproc.compiled.streams import Seed
from stochproc.functionals.run import check_times
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.paths.outlines import error_bounds, outline
from stochproc.paths.store import Store
from stochproc.results import plots
from stochproc.results.enclosure import Enclosure
from stochproc.results.plots import frame
from stochproc.support.arrays import Floats, frozen, quiet_underflow
from stochproc.support.checks import reals, shown


@final
class Path:
    """One simulated path, with bounds that surely contain the true path at all times.

    Call it to read it at any times. After it has stopped at a level, it keeps that state.
    `simulate` and `UniformScheme.solve` build it.

    Examples
    --------
    >>> (path,) = sp.simulate(sp.BrownianMotion(), x0=0.0, t_end=1.0, tol=0.1, rng=0)
    >>> low, high = path.bounds(0.5)
    >>> bool(low < path(0.5) < high)
    True
    """

    def __init__(self, _store: Any = None, _noise: BrownianSkeleton | None = None) -> None:
        if not isinstance(_store, Store):
            raise TypeError("Path has no public constructor; get one from simulate or solve.")
        self._store, self._noise = _store, _noise

    def __reduce__(self) -> Any:
        return Path, (self._store, self._noise)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "A Path is no array, since its knots are unevenly spaced. Draw it with path.plot(), or "
            "use path.times and path.values."
        )

    def __getattr__(self, name: str) -> Any:
        if name == "to_numpy":  # matplotlib looks for this, and failing that plots `values`.
            self.__array__()
        raise AttributeError(f"'Path' object has no attribute {name!r}")

    @functools.cached_property
    def _knots(self) -> tuple[Floats, Floats]:
        return _knots(self._store)

    @property
    def times(self) -> Floats:
        """The times of the knots, from `t0` until the path stops."""
        return self._knots[0]

    @property
    def values(self) -> Floats:
        """The knots."""
        return self._knots[1]

    @property
    def n_steps(self) -> int:
        """The number of steps, one less than that of the knots."""
        return self._store.n_steps

    @functools.cached_property
    def noise(self) -> BrownianSkeleton | None:
        """The driving noise, or None if the stepper keeps none."""
        if self._noise is not None or len(self._store.shelves) != 1:
            return self._noise
        steps = next(self._store.blocks())[1].steps
        if steps.noise is None or steps.noise_radius is None:
            return None
        # Summed in radii, so that whole exits add up without rounding.
        walk = np.cumsum(np.append(0.0, steps.noise[0] / steps.noise_radius)) * steps.noise_radius
        return BrownianSkeleton(self.times, walk, steps.noise_radius)

    @functools.cached_property
    def error_bound(self) -> float:
        """The most by which the true path can ever differ from ``path(t)``."""
        return _error_bound([self._store])

    def __call__(self, t: Any, *, interpolate: bool = False) -> Any:
        """Return the path at the times `t`.

        It passes through the knots and may jump there. With `interpolate` it is continuous and
        stays inside `bounds`, but may err by twice `error_bound`.
        """
        return _read([self._store], t, interpolate)[0, 0]

    def bounds(self, t: Any) -> tuple[Any, Any]:
        """Return a lower and an upper bound on the true path at the times `t`."""
        _, lower, upper = _read([self._store], t, False)[:, 0]
        return lower, upper

    def measure(self, functional: Any) -> Enclosure:
        """Apply a functional, as ``functional(path)`` does. The result has one row."""
        return self._store.measure(functional)

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each knot.

        Its columns are ``time``, ``value``, and the bounds ``lower`` and ``upper``, which hold from
        that time until the next row's.
        """
        return frame(_knot_columns(self._store))

    def plot(self, ax: Any = None) -> Any:
        """Draw the path inside its band, and return the axes."""
        return plots.draw_paths([outline(self._store)], ax)

    def __repr__(self) -> str:
        run = self._store.run
        return (
            f"Path({run.name} on [{run.t0:g}, {run.last_times[0]:g}], {self.n_steps:,} steps, "
            f"error_bound={self.error_bound:.3g})"
        )


@final
class Paths(Sequence[Path]):
    """A sequence of `Path`. `simulate` builds it.

    Examples
    --------
    >>> paths = sp.simulate(sp.BrownianMotion(), x0=0.0, t_end=1.0, tol=0.1, n_paths=5, rng=0)
    >>> paths([0.25, 0.5]).shape
    (5, 2)
    """

    seed: Seed
    """Pass this as `rng` to repeat the run."""

    def __init__(self, _stores: list[Store], _seed: Seed) -> None:
        self._stores, self.seed = _stores, _seed
        self._firsts = np.cumsum([0] + [store.run.n_paths for store in _stores])

    def __len__(self) -> int:
        return int(self._firsts[-1])

    @overload
    def __getitem__(self, index: int) -> Path: ...
    @overload
    def __getitem__(self, index: slice) -> "Paths": ...
    def __getitem__(self, index: int | slice) -> "Path | Paths":
        if isinstance(index, slice):
            return Paths(self._select(np.arange(len(self))[index]), self.seed)
        if not isinstance(index, int | np.integer):
            raise TypeError(f"The index is {shown(index)}; pass a whole number or a slice.")
        if not -len(self) <= index < len(self):
            raise IndexError(f"The index is {index}, but there are {len(self)} paths.")
        return Path(self._select(np.array([index % len(self)]))[0])

    def _select(self, numbers: Any) -> list[Store]:
        """Return some paths. An empty store stands for none, since it knows the run."""
        owners = self._firsts.searchsorted(numbers, side="right") - 1
        groups = np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(owners)) + 1)
        firsts = [owners[group[0]] if len(group) else 0 for group in groups]
        return [
            self._stores[owner].select(numbers[group] - self._firsts[owner])
            for owner, group in zip(firsts, groups, strict=True)
        ]

    def __call__(self, t: Any, *, interpolate: bool = False) -> Floats:
        """Return every path at the times `t`, with shape ``(n_paths, *t.shape)``."""
        return np.array(_read(self._stores, t, interpolate)[0])

    def bounds(self, t: Any) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds at the times `t`, each shaped as ``paths(t)``."""
        _, lower, upper = _read(self._stores, t, False)
        return lower, upper

    @property
    def error_bound(self) -> float:
        """The greatest `Path.error_bound`."""
        return _error_bound(self._stores)

    def measure(self, functional: Any) -> Enclosure:
        """Apply a functional, as ``functional(paths)`` does. The result has a row for each path."""
        if not len(self):
            raise ValueError("There are no paths; take a slice that holds at least one.")
        each = [store.measure(functional) for store in self._stores]
        names = ("value", "lower", "upper")
        joined = {name: np.concatenate([getattr(e, name) for e in each]) for name in names}
        return Enclosure(**joined, seed=self.seed)

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with the column ``path``, then those of `Path.to_frame`."""
        each = [_knot_columns(store) for store in self._singles()]
        names = ("time", "value", "lower", "upper")
        numbers = np.repeat(np.arange(len(each)), [len(columns["time"]) for columns in each])
        joined = {name: np.concatenate([[], *(c[name] for c in each)]) for name in names}
        return frame({"path": numbers, **joined})

    def _singles(self) -> Iterator[Store]:
        for store in self._stores:
            yield from (store.select(np.array([i])) for i in range(store.run.n_paths))

    def plot(self, ax: Any = None) -> Any:
        """Draw each path inside its band, and return the axes."""
        return plots.draw_paths([outline(store) for store in self._singles()], ax)

    def __repr__(self) -> str:
        run, n_steps = self._stores[0].run, sum(store.n_steps for store in self._stores)
        return (
            f"Paths({len(self):,} of {run.name} on [{run.t0:g}, {run.t_end:g}], "
            f"{n_steps:,} steps in all)"
        )


def _knots(store: Store) -> tuple[Floats, Floats]:
    """Return the times and the values of one path's knots."""
    run, blocks = store.run, [block for _, block in store.blocks()]
    times = np.concatenate([[run.t0], *(block.times[0, 1:] for block in blocks)])
    values = np.concatenate([run.x0, *(block.values[0, 1:] for block in blocks)])
    values[-1] = run.final[0, 0]
    return frozen(times), frozen(values)


def _knot_columns(store: Store) -> dict[str, Floats]:
    run, blocks = store.run, [block for _, block in store.blocks()]
    lower = np.concatenate([*(block.lower[0] for block in blocks), run.finals[1]])
    upper = np.concatenate([*(block.upper[0] for block in blocks), run.finals[2]])
    return dict(
        zip(("time", "value", "lower", "upper"), (*_knots(store), lower, upper), strict=True)
    )


def _read(stores: list[Store], t: Any, interpolate: bool) -> Floats:
    """Return the paths and their two bounds, as ``(3, n_paths, *t.shape)``."""
    run, times = stores[0].run, reals("t", t)
    check_times("t", times, run.t0, run.t_end)
    with quiet_underflow():
        states = np.concatenate([store.read(times.flatten(), interpolate) for store in stores], 1)
    return states.reshape(*states.shape[:2], *times.shape)


def _error_bound(stores: list[Store]) -> float:
    blocks = (block for store in stores for _, block in store.blocks())
    with quiet_underflow():
        return max((float(error_bounds(block).max()) for block in blocks), default=0.0)
