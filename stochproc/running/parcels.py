"""Sending a job that holds lambdas, which pickle refuses, to another process."""

import pickle
from concurrent import futures
from typing import Any

import attrs
from numba import cloudpickle

from stochproc.running.job import Job
from stochproc.support.checks import shown


@attrs.frozen(eq=False)
class Parcel:
    """Its content is pickled by cloudpickle, which sends a function's code and not its name."""

    content: Any

    def __reduce__(self) -> Any:
        return _opened, (_dumps(self.content),)


def packed(job: Job, executor: futures.Executor | None) -> Job | Parcel:
    """Return the job in a form that the executor can send."""
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        return job
    try:
        pickle.dumps(job)
    except Exception:
        if isinstance(executor, futures.ProcessPoolExecutor):  # Another may never need to pickle.
            _dumps(job)
        return Parcel(job)
    return job


def _opened(data: bytes) -> Parcel:
    return Parcel(pickle.loads(data))


def _dumps(content: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(content))
    except Exception as error:
        raise TypeError(
            f"{_culprit(content)} cannot be sent to another process ({error}). Define it at the "
            "top of a module, or leave out executor to run on threads."
        ) from error


def _culprit(content: Any) -> str:
    """Name the argument that cannot be pickled."""
    if isinstance(content, Job):
        kit, span = content.itinerary.kit, content.itinerary.span
        parts = {"process": kit.process, "lower": span.lower, "upper": span.upper}
        for holder in (kit, content.goal):
            parts |= attrs.asdict(holder, recurse=False) if attrs.has(type(holder)) else {}  # type: ignore[arg-type]
        for name, part in parts.items():
            try:
                cloudpickle.dumps(part)
            except Exception:
                return f"The {name}, {shown(part)},"
    return "A part of the run"
