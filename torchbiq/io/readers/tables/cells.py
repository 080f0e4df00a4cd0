"""A table with a whole matrix in a cell, as pandas and matminer write them."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from torchbiq.io.content import Content
from torchbiq.io.limits import at_line, excerpt
from torchbiq.io.metadata.gather import Metadata
from torchbiq.io.parsing.text import plain
from torchbiq.io.readers.documents import parse, require_shallow
from torchbiq.io.readers.records import name_of, rank_of, read_records
from torchbiq.io.readers.tables.split import Table

MATRIX_CELL = re.compile(r"\s*(?:array\()?(?:[\[(]\s*[\[(]|\{\s*['\"]|\[[^\]]*;)")


def _parsed(cell: str) -> Any:
    """A matrix or a dictionary of them, as JSON, Python, NumPy or MATLAB print it."""
    text = re.sub(r"(?:np\.)?array\(([^()]*)\)", r"\1", plain(cell).strip())
    text = text.translate(str.maketrans("()'", '[]"'))
    require_shallow(text)
    if ";" in text:  # MATLAB's rows
        text = f"[{text.replace(';', '], [')}]"
    text = re.sub(r"\bNone\b|\bnan\b", "null", text)
    text = re.sub(r"(?<=\d)\.(?!\d)", "", text)  # NumPy's "1."
    text = re.sub(r"(?<=[\d\]])\s+(?=[-\d\[])", ", ", text)  # and its spaces between numbers
    return parse(text)


def _records(table: Table, wanted: list[int], best: int) -> Iterator[tuple[str, str, Any, Metadata]]:
    for line, row in zip(table.lines, table.others, strict=True):
        record: dict[str, Any] = {title: cell.strip() for title, cell in zip(table.titles, row, strict=True)}
        for column in wanted:
            with contextlib.suppress(json.JSONDecodeError):
                record[table.titles[column]] = _parsed(row[column])
        if isinstance(record[table.titles[best]], list | dict):
            name = name_of(record) or (row[0].strip() if 0 not in wanted else "") or f"line {line}"
            yield name, f"line {line}", record, tuple(table.said)
        else:
            fault = f"column {table.titles[best]} holds {excerpt(row[best])}, which is no matrix."
            table.faults.append(f"line {line}: {fault}")


def read_cells(table: Table, key: str | None) -> Content:
    ranks = {}
    for column, title in enumerate(table.titles):
        rank = -1 if title == key else rank_of(title)
        if rank is not None and any(MATRIX_CELL.match(row[column]) for row in table.others):
            ranks[column] = rank
    if not ranks:
        raise at_line(table.header_line, "no column under this header holds matrices; name one with --key.")
    content = read_records(_records(table, list(ranks), min(ranks, key=ranks.__getitem__)), key, table.faults)
    content.notes += table.notes
    return content
