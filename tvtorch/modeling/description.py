"""Spells out a layer's `**options` for `help`, `inspect.signature` and notebooks."""

import inspect
import re
import textwrap
from collections.abc import Mapping
from typing import Any, Literal, get_args, is_typeddict

from .._utils.parameters import Value

_HEADING = "Options:"
# Spelt out, these unions would bury the names and defaults.
_SHORT_NAMES = ((Value, "Value"), (Value | None, "Value | None"))


def _shortened(parameter: inspect.Parameter) -> inspect.Parameter:
    short = (name for annotation, name in _SHORT_NAMES if parameter.annotation == annotation)
    return parameter.replace(annotation=next(short, parameter.annotation))


def _constructors(kind: type) -> list[Any]:
    """From the most derived on, as far as they pass `**options` up."""
    found = []
    for base in kind.__mro__:
        if "__init__" in vars(base):
            found.append(inspect.unwrap(vars(base)["__init__"]))
            if not inspect.getfullargspec(found[-1]).varkw:
                break
    return found


def _option_tables(constructor: Any) -> list[type]:
    """The `TypedDict` that a constructor unpacks into `**options`, and those that it extends."""
    spec = inspect.getfullargspec(constructor)
    waiting = list(get_args(spec.annotations.get(spec.varkw or "")))
    tables = []
    while waiting:
        table = waiting.pop()
        if is_typeddict(table):
            tables.append(table)
            waiting += getattr(table, "__orig_bases__", ())
    return tables


def full_signature(kind: type, narrowed: Mapping[str, tuple[Any, ...]]) -> inspect.Signature:
    """The signature of `kind.__init__`, with the keyword arguments of its bases in place of `**options`.

    Args:
        kind: a layer class.
        narrowed: for some options, the only values that this layer takes, default first; none if it takes no value.
    """
    own, *inherited = (inspect.signature(constructor) for constructor in _constructors(kind))
    parameters = {name: p for name, p in own.parameters.items() if p.kind is not p.VAR_KEYWORD}
    for signature in inherited:
        for name, parameter in signature.parameters.items():
            if parameter.kind is not parameter.KEYWORD_ONLY or name in parameters or narrowed.get(name) == ():
                continue
            if name in narrowed:
                choices = Literal[narrowed[name]]  # type: ignore[valid-type]
                parameter = parameter.replace(annotation=choices, default=narrowed[name][0])
            parameters[name] = parameter
    return own.replace(parameters=[_shortened(parameter) for parameter in parameters.values()])


def options_section(kind: type, signature: inspect.Signature, tables: list[type]) -> str:
    """A docstring section on the options in `signature`, from the tables that document them."""
    own = inspect.getfullargspec(_constructors(kind)[0])
    tables = [table for constructor in _constructors(kind) for table in _option_tables(constructor)] + tables
    entries: dict[str, str] = {}
    for table in tables:
        attributes = (inspect.getdoc(table) or "").partition("Attributes:\n")[2]
        for entry in re.split(r"\n(?=\w)", textwrap.dedent(attributes)):
            entries.setdefault(entry.partition(":")[0], entry)
    names = [name for name in signature.parameters if name in entries and name not in own.args + own.kwonlyargs]
    return f"\n\n{_HEADING}\n" + textwrap.indent("\n".join(entries[name] for name in names), "    ")
