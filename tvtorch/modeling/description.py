"""The one description of a layer's options, read from the annotations of its constructors.

Construction, assignment, `help`, `repr` and unpickling all go through it. `Literal[...]` lists an option's values,
`Annotated[type, check]` gives any other rule, and `Fixed[...]` marks what the constructor builds on.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple, Union, get_args, get_origin

from .._utils.checks import choice
from .._utils.parameters import Value
from .options import FIXED, SYNONYMS, TOGETHER, ConvexOptions, DataOptions, GridOptions, Options

# Spelt out, these unions would bury the names and defaults.
_SHORT_NAMES = ((Value, "Value"), (Value | None, "Value | None"))


class Option(NamedTuple):
    """One argument of a layer's constructor."""

    parameter: inspect.Parameter
    # Gives the value to store, or raises. `None` if the constructor turns the argument into something else.
    check: Callable[[str, object], object] | None
    # Whether only the constructor may set it.
    is_fixed: bool

    def is_default(self, value: object) -> bool:
        # A spacing is stored with one entry for each axis.
        return all(entry == self.parameter.default for entry in (value if isinstance(value, tuple) else [value]))


def _constructors(kind: type) -> list[Callable[..., None]]:
    """The constructors of a class, from the most derived on."""
    return [inspect.unwrap(vars(base)["__init__"]) for base in kind.__mro__ if "__init__" in vars(base)]


def _option(parameter: inspect.Parameter, narrowed: tuple[object, ...] | None) -> Option:
    annotation = parameter.annotation
    annotation, *marks = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
    members = get_args(annotation) if get_origin(annotation) is Union else (annotation,)
    names = tuple(name for member in members if get_origin(member) is Literal for name in get_args(member))
    # Such as a `DataTerm` in place of a name.
    classes = tuple(member for member in members if get_origin(member) is not Literal)
    if narrowed and narrowed != names:
        names, classes = narrowed, classes if len(narrowed) > 1 and names else ()
        annotation = Union[(Literal[narrowed], *classes)]  # type: ignore[valid-type]
        parameter = parameter.replace(default=narrowed[0])

    def among_names(name: str, value: object) -> object:
        if isinstance(value, str) and value in TOGETHER:
            value = next((word for word in TOGETHER if word in names), value)
        return value if isinstance(value, classes) else SYNONYMS.get(choice(name, value, names), value)

    is_choice = names and all(isinstance(member, type) for member in classes)
    check = next(filter(callable, marks), among_names if is_choice else None)
    shown = next((name for union, name in _SHORT_NAMES if annotation == union), annotation)
    return Option(parameter.replace(annotation=shown), check, FIXED in marks or narrowed == ())


def options_of(kind: type) -> dict[str, Option]:
    """All arguments of the nearest of tvtorch's constructors, and the keywords that it passes on."""
    narrowed = kind.narrowed_options()  # type: ignore[attr-defined]
    constructors = [each for each in _constructors(kind) if str(getattr(each, "__module__", "")).startswith("tvtorch.")]
    options: dict[str, Option] = {}
    for constructor in constructors:
        for name, parameter in list(inspect.signature(constructor).parameters.items())[1:]:
            is_own = constructor is constructors[0] and parameter.kind is not parameter.VAR_KEYWORD
            if is_own or parameter.kind is parameter.KEYWORD_ONLY:
                options.setdefault(name, _option(parameter, narrowed.get(name)))
    return options


def full_signature(kind: type) -> inspect.Signature:
    """The signature of `kind.__init__`, with the keywords of its bases in place of `**options`."""
    narrowed = kind.narrowed_options()  # type: ignore[attr-defined]
    parameters: dict[str, inspect.Parameter] = {}
    for index, constructor in enumerate(_constructors(kind)):
        for name, parameter in inspect.signature(constructor).parameters.items():
            is_passed_on = parameter.kind is parameter.KEYWORD_ONLY and narrowed.get(name) != ()
            if parameter.kind is not parameter.VAR_KEYWORD and (index == 0 or is_passed_on):
                parameters.setdefault(name, _option(parameter, narrowed.get(name) if index else None).parameter)
        if not inspect.getfullargspec(constructor).varkw:
            break
    return inspect.Signature(list(parameters.values()), return_annotation=None)


def options_section(kind: type, signature: inspect.Signature) -> str:
    """A docstring section on the keywords in `**options`, from the `TypedDict`s that document them."""
    specs = [inspect.getfullargspec(constructor) for constructor in _constructors(kind)]
    own_tables = [table for spec in specs for table in get_args(spec.annotations.get(spec.varkw or ""))]
    entries: dict[str, str] = {}
    for table in (*own_tables, ConvexOptions, DataOptions, GridOptions, Options):
        attributes = (inspect.getdoc(table) or "").partition("Attributes:\n")[2]
        for entry in re.split(r"\n(?=\w)", textwrap.dedent(attributes)):
            entries.setdefault(entry.partition(":")[0], entry)
    names = [name for name in signature.parameters if name not in specs[0].args + specs[0].kwonlyargs]
    return "\n\nOptions:\n" + textwrap.indent("\n".join(entries[name] for name in names if name in entries), "    ")
