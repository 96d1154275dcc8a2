"""Records that kernels read and change in place, declared as classes."""

import typing

import numpy as np

Small = typing.Annotated[int, np.int16]
"""A whole number that takes two bytes of a record."""


class Record:
    """A subclass lists its fields as annotations. It is never instantiated: kernels are given the
    entries of an array of its `dtype`, which have those attributes."""

    dtype: typing.ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = [(name, _dtype(kind)) for name, kind in cls.__annotations__.items()]
        cls.dtype = np.dtype(fields, align=True)


def _dtype(kind: type) -> np.dtype:
    if typing.get_origin(kind) is typing.Annotated:
        return np.dtype(typing.get_args(kind)[1])
    if entries := typing.get_args(kind):  # A tuple of one kind.
        return np.dtype((_dtype(entries[0]), len(entries)))
    return kind.dtype if issubclass(kind, Record) else np.dtype(kind)
