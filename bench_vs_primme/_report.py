"""Rows of results as text."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from itertools import groupby
from typing import Any

Row = dict[str, Any]


def table(rows: list[Row]) -> str:
    """Markdown tables, one for each run of rows with the same keys. Lists are left to the JSON."""
    return "\n\n".join(_one_table(list(group)) for _, group in groupby(rows, key=list))


def matching(names: Iterable[str], words: list[str] | None) -> list[str]:
    """The names that contain one of the words; all of them if there are no words."""
    return [name for name in names if not words or any(word in name for word in words)]


def progress(message: str) -> None:
    """Tell the user what a long benchmark is doing."""
    print(message, file=sys.stderr, flush=True)


def _one_table(rows: list[Row]) -> str:
    keys = [key for key in rows[0] if not isinstance(rows[0][key], list)]
    lines = [keys, *([cell(row[key]) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def cell(value: Any) -> str:
    """A value as a table shows it."""
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)
