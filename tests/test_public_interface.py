"""The public names and signatures are a promise. `public_interface.txt` may only gain."""

import functools
import inspect
from pathlib import Path

import attrs

import stochproc as sp

PINNED = Path(__file__).with_name("public_interface.txt")
PROTOCOLS = {"__call__", "__len__", "__getitem__", "__float__", "__neg__", "__truediv__"}
PROTOCOLS |= {f"__{side}{name}__" for side in ("", "r") for name in ("add", "sub", "mul")}
BUILT_BY_THE_LIBRARY = {"Batch", "Block", "Course", "Estimate", "Passages", "Path", "Paths"}
BUILT_BY_THE_LIBRARY |= {"Fit", "PathInputs", "ProcessReport", "Run", "Setup", "StepKind"}
# The library uses these classes itself, so only their pinned members are promised.
HOOKS_RECEIVE = {"Batch", "Block", "Course", "DiscountFactor", "PathInputs", "Run", "Setup"}


def signature(function, hidden=("self",)):
    """The parameters, without annotations, and with a class as its name."""
    parameters = [
        p.replace(annotation=p.empty, default=getattr(p.default, "__name__", p.default))
        if p.default is not p.empty
        else p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name not in hidden
    ]
    return str(inspect.Signature(parameters))


def describe_class(name, cls):
    fields = attrs.fields(cls) if attrs.has(cls) else ()
    private = [f.alias for f in fields if f.name != f.alias and not hasattr(cls, "__attrs_init__")]
    bases = [base.__name__ for base in cls.__mro__[1:] if base.__name__ in sp.__all__]
    is_built = name in BUILT_BY_THE_LIBRARY or inspect.isabstract(cls)
    yield f"{name}{'' if is_built else signature(cls, private)}{''.join(f' is {b}' for b in bases)}"
    own = [base for base in cls.__mro__ if base.__module__.startswith("stochproc")]
    inherited = {member for base in bases for member in dir(getattr(sp, base))}
    members = {member for base in own for member in {**vars(base), **inspect.get_annotations(base)}}
    for member in sorted(members - inherited):
        if member in PROTOCOLS or not member.startswith("_"):
            value = getattr(cls, member, None)
            is_method = callable(value) and not isinstance(value, functools.cached_property)
            duty = " is abstract" if member in getattr(cls, "__abstractmethods__", ()) else ""
            yield f"{name}.{member}{signature(value) if is_method else ''}{duty}"


def describe():
    for name in sorted(sp.__all__):
        thing = getattr(sp, name)
        yield from (
            describe_class(name, thing) if inspect.isclass(thing) else [name + signature(thing)]
        )


def test_the_interface_is_the_pinned_one():
    pinned = PINNED.read_text().splitlines()
    promised = [x for x in describe() if x in pinned or x.split(".")[0] not in HOOKS_RECEIVE]
    assert promised == pinned


def test_no_other_name_looks_public():
    visible = {name for name, thing in vars(sp).items() if not inspect.ismodule(thing)}
    assert {name for name in visible if not name.startswith("_")} == set(sp.__all__)
