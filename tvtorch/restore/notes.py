"""Messages for the user, which name options as Python's keywords or as the command's flags."""

from typing import Any, NamedTuple, Self


class _Spelling(NamedTuple):
    name: str
    is_flag: bool

    def __format__(self, value: str) -> str:
        if self.is_flag:
            return f"--{self.name.replace('_', '-')} {value.removeprefix('True')}".strip()
        return f"{self.name}={value if value in ('', 'True') else repr(value)}"


class _Fields(dict):
    """A note's values. Any other field is an option."""

    is_for_command = False

    def __missing__(self, name: str) -> _Spelling:
        return _Spelling(name, self.is_for_command)


class Note(str):
    """A warning's or an error's text in Python's words, with the template and the values that it was made from.

    In a template, `{sigma}` is an option, and `{noise:poisson}` or `{volume:True}` is one with its value.
    """

    template: str
    values: dict[str, Any]

    def __new__(cls, template: str, /, **values: Any) -> Self:
        note = super().__new__(cls, template.format_map(_Fields(values)))
        note.template, note.values = template, values
        return note

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Any]]:
        return (self.template,), self.values


def for_command(message: str) -> str:
    if not isinstance(message, Note):
        return message
    fields = _Fields({name: for_command(value) for name, value in message.values.items()})
    fields.is_for_command = True
    return message.template.format_map(fields)


def cause_of(error: Exception) -> str:
    """An error's text in the command's words."""
    return for_command(error.args[0]) if error.args and isinstance(error.args[0], Note) else str(error)


def distinct(notes: list[str]) -> list[str]:
    """The first of the notes that differ only in their values, as those of pages that fail alike do."""
    firsts: dict[str, str] = {}
    for note in notes:
        firsts.setdefault(getattr(note, "template", note), note)
    return list(firsts.values())
