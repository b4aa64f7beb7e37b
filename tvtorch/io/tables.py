"""Small matrices in text, as people type them and programs print them."""

import re
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.numbers import number

_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_QUOTED_GROUPS = re.compile(r'"-?\d{1,3}(,\d{3}){2,}(\.\d*)?"|"-?\d{1,3},\d{3}\.\d*"')
# A spreadsheet's "#DIV/0!" is no comment, and stays to be reported.
_COMMENT = re.compile(r"`|(^|\s)#(?![A-Z]+[/!?]).*|(^|\s)%\s.*")
_BRACKETS = str.maketrans("{}", "[]")
_INNERMOST = re.compile(r"\[([^\[\]]*)\]")
# What may surround a matrix in a program: a name, a call, a factor, a type.
_PROGRAM_TEXT = re.compile(r"[^\W\d][\w.]*|[*/]\s*[\d.]+|[\d./]+\s*\*")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def decoded(data: bytes) -> str:
    # Numbers are ASCII in every code page, so undecodable bytes can only be in comments and titles.
    text = data.decode("utf-8-sig", "replace")
    if "\0" in text:
        raise ValueError("it is neither an image nor a text table in UTF-8; save text as UTF-8, not as UTF-16")
    return text.replace("\u2212", "-").replace("\ufeff", "").replace("\x1a", "")


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else number(cell)
    except ValueError:
        return None


def _cells(line: str, commas_are_decimal: bool) -> list[str]:
    if commas_are_decimal:
        cells = re.split(r"[;\t|]", line) if re.search(r"[;\t|]", line) else line.split()
        cells = [cell.replace(",", ".") for cell in cells]
    else:
        cells = re.split(r"\s*[,;|]\s*|\s+", re.sub(r'"(-?\d+),(\d+)"', r"\1.\2", line.strip()))
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _commas_are_decimal(lines: list[str]) -> bool:
    words = [line.split() for line in lines if re.search(r"\d,\d", line)]
    is_spaced = all(len(row) > 1 and all(map(_DECIMAL_COMMA.fullmatch, row)) for row in words)
    has_semicolons = any(re.search(r"\d[\"']?\s*[;|]\s*[\"']?[-+\d]", line) for line in lines)
    return bool(words) and (is_spaced or has_semicolons)


def _ends_rows_with_semicolons(line: str) -> bool:
    parts = [part.strip() for part in line.split(";") if part.strip()]
    return len(parts) > 1 and all(re.search(r"\d\.?,?\s+[-+.\d]|,.*,|\..*,", part) for part in parts)


def _plain_rows(lines: list[str]) -> list[_Row]:
    numbered = [
        (at, part)
        for at, line in enumerate(lines, 1)
        for part in (line.split(";") if _ends_rows_with_semicolons(line) else [line])
    ]
    commas_are_decimal = _commas_are_decimal([part for _, part in numbered])
    return [_Row(at, cells) for at, part in numbered if (cells := _cells(part, commas_are_decimal))]


def _bracketed_rows(text: str) -> list[_Row]:
    """The rows in innermost brackets. A lone pair is MATLAB's, where semicolons and lines end rows."""
    groups = list(_INNERMOST.finditer(text))
    is_matlab = text.count("[") == 1
    rows = []
    for group in groups:
        line = text.count("\n", 0, group.start()) + 1
        parts = re.split(r"[;\n]", group[1]) if is_matlab else [group[1]]
        rows += [_Row(line, cells) for part in parts if (cells := _cells(part, commas_are_decimal=False))]
    return rows


def _is_title(row: _Row) -> bool:
    first = row.cells[0]
    has_words = any(_number(cell) is None for cell in row.cells[-2:])
    return _number(first) is None and not re.match(r"[-+.]?\d", first) and has_words and bool(row.cells[-1])


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _without_labels(rows: list[_Row], had_title: bool) -> list[_Row]:
    """Drop the row and column numbers that pandas writes."""
    if len(rows) < 2:
        return rows
    header, *body = rows
    labels = header.cells[1:] if header.cells[0] == "" else header.cells
    if _counts_up(labels) and len(body[0].cells) == len(labels) + 1 and _counts_up([row.cells[0] for row in body]):
        return [_Row(row.line, row.cells[1:]) for row in body]
    width = len(header.cells)
    if len({len(row.cells) for row in rows}) > 1:
        return rows
    # With only one of them, they look like values. Kernels are square, or else have fractions, which labels lack.
    first_column = [row.cells[0] for row in rows]
    if header.cells[0] == "0" and _counts_up(header.cells) and width > 1 and not had_title:
        values = [cell for row in body for cell in row.cells]
        if _are_labels(header.line, "first row", width, len(rows), values):
            return body
    if _counts_up(first_column) and width > 1 and (first_column[0] == "0" or had_title):
        values = [cell for row in rows for cell in row.cells[1:]]
        if _are_labels(header.line, "first column", len(rows), width, values):
            return [_Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _are_labels(line: int, place: str, length: int, across: int, values: list[str]) -> bool:
    """Whether `length` numbers that count up are labels, in a table that is `across` wide with them."""
    if across == length + 1 or (length > 2 and not any(value.lstrip("-").isdigit() for value in values)):
        return True
    if across == length or length <= 2:
        return False
    raise ValueError(
        f"line {line}: the {place} counts up, so it may be labels; remove it, or write its first value with a point"
    )


def _refuse_thousands(rows: list[_Row]) -> None:
    """Among whole numbers such as 250, 1.500 is more likely fifteen hundred than one and a half, but may be either."""
    cells = [(row.line, cell.lstrip("+-")) for row in rows for cell in row.cells]
    grouped = [(line, cell) for line, cell in cells if _ONE_GROUP.fullmatch(cell)]
    whole = [int(cell) for _, cell in cells if cell.isdecimal()]
    if not grouped or len(grouped) + len(whole) < len(cells):
        return
    # A program that prints 5 and 5.125 would print 1.5 without its zeros.
    least = 5 if any(cell.endswith("0") for _, cell in grouped) else 100
    if least <= max(whole, default=0) < 1000:
        line, cell = grouped[0]
        raise ValueError(
            f"line {line}: it is ambiguous whether {cell.replace('.', '')} or {float(cell):g} is meant; "
            "write thousands without a separator, or give a fraction other than three decimals"
        )


def _matrix(rows: list[_Row]) -> Tensor:
    if not rows:
        raise ValueError("it holds no numbers")
    for line, cells in rows:
        for cell in cells:
            if _number(cell) is None:
                raise ValueError(f"line {line}: {cell!r} is not a number; keep only the kernel's values")
        if len(cells) != len(rows[0].cells):
            raise ValueError(f"line {line} has {len(cells)} values, but the rows before it have {len(rows[0].cells)}")
    _refuse_thousands(rows)
    return torch.tensor([[_number(cell) for cell in row.cells] for row in rows], dtype=torch.float64)


def _from_brackets(text: str) -> Tensor:
    depths = torch.tensor([(letter == "[") - (letter == "]") for letter in text]).cumsum(0)
    if depths.min() < 0 or depths[-1] or depths.max() > 3:
        raise ValueError("its brackets do not match, or nest more than three deep")
    if stray := re.search(r"\d|\.\.\.", _PROGRAM_TEXT.sub("", _INNERMOST.sub("", text))):
        raise ValueError(f"{stray[0]!r} stands outside its rows' brackets; keep only the kernel's values")
    matrix = _matrix(_bracketed_rows(text))
    if depths.max() < 3:
        return matrix
    heights = {plane.count("]") for plane in re.findall(r"\[\s*((?:\[[^\[\]]*\][\s,]*)+)\]", text)}
    if len(heights) > 1 or len(matrix) % min(heights):
        raise ValueError("its planes differ in size")
    return matrix.unflatten(0, (-1, heights.pop())).squeeze(0)


def table(text: str) -> Tensor:
    """The matrix in `text`, or three axes if its brackets nest so deep."""
    if grouped := _QUOTED_GROUPS.search(text):
        raise ValueError(f"{grouped[0]} has separators of thousands; write the numbers without them")
    lines = [_COMMENT.sub("", line).strip(" ") for line in text.splitlines()]
    whole = "\n".join(lines).translate(_BRACKETS)
    if re.search(r"\(\s*\(\s*[-+.\d]", whole) and "[" not in whole:
        whole = whole.translate(str.maketrans("()", "[]"))
    if re.search(r"\[\s*[-+.]?\.?\d", whole):
        return _from_brackets(whole)
    rows = _plain_rows(lines)
    first = next((index for index, row in enumerate(rows) if not _is_title(row)), len(rows))
    matrix = _matrix(_without_labels(rows[first:], had_title=first > 0))
    # A spreadsheet may end each row of a square with a separator. Any other table may have lost its last values.
    has_empty_column = all(re.search(r"[,;]\s*(\"\")?$", lines[row.line - 1]) for row in rows[first:])
    is_one_line = len({row.line for row in rows[first:]}) < len(rows) - first
    if has_empty_column and len(matrix) != matrix.shape[1] and not is_one_line:
        raise ValueError("its last column is empty; fill it with zeros, or remove the separator that ends each line")
    return matrix
