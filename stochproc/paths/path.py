"""Stored paths."""

import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NoReturn, final, overload

import numpy as np
from numpy.typing import ArrayLike

from stochproc.compiled.streams import Seed
from stochproc.functionals.base import Functional
from stochproc.functionals.run import check_times, finals
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.paths.outlines import error_bounds, outline
from stochproc.paths.store import Store
from stochproc.results import plots
from stochproc.results.enclosure import Enclosure
from stochproc.results.plots import frame
from stochproc.support.arrays import Floats, Indices, frozen, quiet_underflow
from stochproc.support.checks import reals, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType
    from pandas import DataFrame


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

    def __init__(self, _store: Store | None = None, _noise: BrownianSkeleton | None = None) -> None:
        if not isinstance(_store, Store):
            raise TypeError("Path has no public constructor; get one from simulate or solve.")
        self._store, self._noise = _store, _noise

    def __reduce__(self) -> tuple[type, tuple[Store, BrownianSkeleton | None]]:
        return Path, (self._store, self._noise)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "A Path is no array, since its knots are unevenly spaced. Draw it with path.plot(), or "
            "use path.times and path.values."
        )

    def __getattr__(self, name: str) -> NoReturn:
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
        if self._noise is not None or len(self._store.courses) != 1:
            return self._noise
        steps = next(self._store.blocks()).steps
        if steps.noise is None or steps.noise_radius is None:
            return None
        # Summed in radii, so that whole exits add up without rounding.
        walk = np.cumsum(np.append(0.0, steps.noise[0] / steps.noise_radius)) * steps.noise_radius
        return BrownianSkeleton(self.times, walk, steps.noise_radius)

    @functools.cached_property
    def error_bound(self) -> float:
        """The most by which the true path can ever differ from ``path(t)``."""
        return _error_bound([self._store])

    def __call__(self, t: ArrayLike, *, interpolate: bool = False) -> Floats:
        """Return the path at the times `t`.

        It passes through the knots and may jump there. With `interpolate` it is continuous and
        stays inside `bounds`, but may err by twice `error_bound`.
        """
        return _read([self._store], t, interpolate)[0, 0]

    def bounds(self, t: ArrayLike) -> tuple[Floats, Floats]:
        """Return a lower and an upper bound on the true path at the times `t`."""
        _, lower, upper = _read([self._store], t, False)[:, 0]
        return lower, upper

    def measure(self, functional: Functional) -> Enclosure:
        """Apply a functional, as ``functional(path)`` does. The result has one row."""
        return self._store.measure(functional)

    def to_frame(self) -> "DataFrame":
        """Return a pandas DataFrame with a row for each knot.

        Its columns are ``time``, ``value``, and the bounds ``lower`` and ``upper``, which hold from
        that time until the next row's.
        """
        return frame(_knot_columns(self._store))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        color: "ColorType | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the path inside its band, and return the axes."""
        return plots.draw_paths([outline(self._store)], ax, color, label)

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

    def __init__(self, _stores: list[Store], _seed: Seed, _places: Indices) -> None:
        # A path's place is its number when the stores are put end to end.
        self._stores, self.seed, self._places = _stores, _seed, _places
        self._firsts = np.cumsum([0] + [store.run.n_paths for store in _stores])

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Path: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> "Paths": ...
    def __getitem__(self, index: int | slice | Sequence[int] | np.ndarray) -> "Path | Paths":
        if isinstance(index, int | np.integer):
            if not -len(self) <= index < len(self):
                raise IndexError(f"The index is {index}, but there are {len(self)} paths.")
            owner = self._firsts.searchsorted(place := self._places[index], side="right") - 1
            return Path(self._stores[owner].select(np.array([place - self._firsts[owner]])))
        places = self._places[index if isinstance(index, slice) else _checked(index, len(self))]
        owners = self._firsts.searchsorted(places, side="right") - 1
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        # An empty store stands for no paths, since it knows the run.
        firsts = [owners[group[0]] if len(group) else 0 for group in groups]
        stores = [
            self._stores[owner].select(places[group] - self._firsts[owner])
            for owner, group in zip(firsts, groups, strict=True)
        ]
        return Paths(stores, self.seed, np.argsort(order))

    def __call__(self, t: ArrayLike, *, interpolate: bool = False) -> Floats:
        """Return every path at the times `t`, with shape ``(n_paths, *t.shape)``."""
        return _read(self._stores, t, interpolate)[0][self._places]

    def bounds(self, t: ArrayLike) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds at the times `t`, each shaped as ``paths(t)``."""
        _, lower, upper = _read(self._stores, t, False)[:, self._places]
        return lower, upper

    @property
    def error_bound(self) -> float:
        """The greatest `Path.error_bound`."""
        return _error_bound(self._stores)

    def measure(self, functional: Functional) -> Enclosure:
        """Apply a functional, as ``functional(paths)`` does. The result has a row for each path."""
        if not len(self):
            raise ValueError("There are no paths; take a slice that holds at least one.")
        each = [store.measure(functional) for store in self._stores]
        names = ("value", "lower", "upper")
        joined = {
            name: np.concatenate([getattr(e, name) for e in each])[self._places] for name in names
        }
        return Enclosure(**joined, seed=self.seed)

    def to_frame(self) -> "DataFrame":
        """Return a pandas DataFrame with the column ``path``, then those of `Path.to_frame`."""
        each = [_knot_columns(store) for store in self._singles()]
        names = ("time", "value", "lower", "upper")
        numbers = np.repeat(np.arange(len(each)), [len(columns["time"]) for columns in each])
        joined = {name: np.concatenate([[], *(c[name] for c in each)]) for name in names}
        return frame({"path": numbers, **joined})

    def _singles(self) -> Iterator[Store]:
        owners = self._firsts.searchsorted(self._places, side="right") - 1
        for owner, place in zip(owners, self._places, strict=True):
            yield self._stores[owner].select(np.array([place - self._firsts[owner]]))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        color: "ColorType | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw each path inside its band, and return the axes. A `label` stands for them all."""
        return plots.draw_paths([outline(store) for store in self._singles()], ax, color, label)

    def __repr__(self) -> str:
        runs, n_steps = [s.run for s in self._stores], sum(store.n_steps for store in self._stores)
        t0, t_end = min(run.t0 for run in runs), max(run.t_end for run in runs)
        return (
            f"Paths({len(self):,} of {runs[0].name} on [{t0:g}, {t_end:g}], "
            f"{n_steps:,} steps in all)"
        )


def _checked(index: object, n_paths: int) -> np.ndarray:
    chosen = (
        np.asarray(index)
        if isinstance(index, list | range) or hasattr(index, "__array__")
        else None
    )
    if chosen is None or chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "biu"):
        raise TypeError(
            f"The index is {shown(index)}; pass a whole number or a slice, or an array of whole "
            "numbers or of booleans."
        )
    if chosen.dtype == bool:
        if len(chosen) != n_paths:
            raise IndexError(f"The mask has {len(chosen)} entries, but there are {n_paths} paths.")
    elif len(outside := chosen[(chosen < -n_paths) | (chosen >= n_paths)]):
        raise IndexError(f"The index holds {outside[0]}, but there are {n_paths} paths.")
    return chosen if chosen.size else chosen.astype(np.intp)


def _knots(store: Store) -> tuple[Floats, Floats]:
    """Return the times and the values of one path's knots."""
    run, blocks = store.run, [block for block in store.blocks()]
    times = np.concatenate([[run.t0], *(block.times[0, 1:] for block in blocks)])
    values = np.concatenate([run.x0, *(block.values[0, 1:] for block in blocks)])
    values[-1] = run.final[0, 0]
    return frozen(times), frozen(values)


def _knot_columns(store: Store) -> dict[str, Floats]:
    run, blocks = store.run, [block for block in store.blocks()]
    lower = np.concatenate([*(block.lower[0] for block in blocks), finals(run)[1]])
    upper = np.concatenate([*(block.upper[0] for block in blocks), finals(run)[2]])
    return dict(
        zip(("time", "value", "lower", "upper"), (*_knots(store), lower, upper), strict=True)
    )


def _read(stores: list[Store], t: ArrayLike, interpolate: bool) -> Floats:
    """Return the paths and their two bounds, as ``(3, n_paths, *t.shape)``."""
    times = reals("t", t)
    for store in stores:
        check_times("t", times, store.run.inputs.t0, store.run.inputs.t_end)
    with quiet_underflow():
        states = np.concatenate([store.read(times.flatten(), interpolate) for store in stores], 1)
    return states.reshape(*states.shape[:2], *times.shape)


def _error_bound(stores: list[Store]) -> float:
    blocks = (block for store in stores for block in store.blocks())
    with quiet_underflow():
        return max((float(error_bounds(block).max()) for block in blocks), default=0.0)
