"""Tables from JSON, XML and named vectors, so that one set of rules reads every kind."""

import json
import re
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .table import Column, Table, read_table, read_text


def table_of(path: Path, columns: Mapping[str, Collection[Any]], title: str = "") -> Table:
    """A table of these headings and values. Messages count its rows as lines."""
    if len({len(values) for values in columns.values()}) != 1:
        raise ValueError(f"{path}: {', '.join(columns)} must have one value for each sensor")
    made = [
        Column(
            heading.lower().strip(),
            ["" if value is None else str(value).lower().strip() for value in values],
            list(range(1, len(values) + 1)),
        )
        for heading, values in columns.items()
    ]
    return Table(path, made, False, unicodedata.normalize("NFKC", title).lower())


def read_any_table(path: Path) -> Table:
    """Read a text file as JSON if it is that, and else as rows of cells."""
    text = read_text(path).strip()
    if text.startswith(("[", "{")) or path.suffix.lower() == ".json":
        try:
            return _from_json(path, json.loads(text), "")
        except json.JSONDecodeError as error:
            if text.startswith("{") or path.suffix.lower() == ".json":
                raise ValueError(f"{path} is not valid JSON: {error}") from None
    return read_table(path)


def _from_json(path: Path, content: Any, title: str) -> Table:
    if isinstance(content, dict):
        lists: dict[str, Any] = {
            key: value for key, value in content.items() if isinstance(value, list | dict)
        }
        title += "".join(f" {key}: {content[key]}" for key in content if key not in lists)
        if len(lists) == 1:
            ((key, value),) = lists.items()
            if not _is_flat(value):
                return _from_json(path, value, f"{title} ({key.rpartition('_')[2]})")
        if lists and all(map(_is_flat, lists.values())):
            return table_of(path, lists, title)
        content = [
            {"name": key, **row} if isinstance(row, dict) else None for key, row in lists.items()
        ]
    if isinstance(content, list) and content:
        if _is_flat(content):
            content = [[value] for value in content]
        if all(isinstance(row, dict) and _is_flat([*row.values()]) for row in content):
            keys = dict.fromkeys(key for row in content for key in row)
            return table_of(path, {key: [row.get(key) for row in content] for key in keys}, title)
        if all(map(_is_flat, content)) and len({len(row) for row in content}) == 1:
            # Blank headings of different lengths stay apart as keys, and are then stripped.
            columns = {" " * i: each for i, each in enumerate(zip(*content, strict=True))}
            return table_of(path, columns, title)
    raise ValueError(
        f'{path}: expected rows of equal length, such as [[0, 0], [1, 0]] or [{{"x": 0, "y": 0}}]'
    )


def _is_flat(values: Any) -> bool:
    if not isinstance(values, list) or all(value is None for value in values):
        return False
    return not any(isinstance(value, list | dict) for value in values)


def acoular_values(path: Path, defaults: Mapping[str, str | None]) -> list[list[float]]:
    """These attributes of each `<pos>` in Acoular's XML; those without a default must be there."""
    # The text is decoded already, and editors leave the declared encoding stale.
    text = re.sub(r"<\?xml.*?\?>", "", read_text(path), count=1, flags=re.DOTALL)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not well-formed XML: {error}") from error
    points = [
        {name.lower(): value for name, value in element.attrib.items()}
        for element in root.iter()
        if element.tag.rpartition("}")[2].lower() == "pos"
    ]
    needed = " and ".join(name for name, default in defaults.items() if default is None)
    if not points:
        raise ValueError(f"{path}: expected Acoular's <pos> elements, with {needed}")
    rows = []
    for number, point in enumerate(points, 1):
        cells = [point.get(name, default or "") for name, default in defaults.items()]
        try:
            rows.append([float(cell.replace(",", ".").replace("−", "-")) for cell in cells])
        except ValueError:
            raise ValueError(f"{path}: <pos> number {number} needs numbers for {needed}") from None
    return rows
