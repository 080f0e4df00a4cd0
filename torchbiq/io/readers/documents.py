"""JSON and JSON Lines: a bare array, materials keyed by name, records, or a pandas frame."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchbiq.io.content import HEAD_BYTES, Content, File
from torchbiq.io.limits import MAX_NESTING, ReadError, at_line, excerpt
from torchbiq.io.metadata.components import order_of
from torchbiq.io.metadata.gather import Metadata
from torchbiq.io.metadata.statements import statements_in
from torchbiq.io.parsing.text import plain_key
from torchbiq.io.readers.matrix import read_matrix
from torchbiq.io.readers.records import (
    is_foreign,
    name_of,
    names_compliance,
    numbers,
    path_to_matrix,
    rank_of,
    read_records,
    said_beside,
    said_by_key,
)

_LIST_KEYS = ("data", "response", "materials", "results")
_PREAMBLE = re.compile(r"(?:\s*+(?://|#)[^\n]*+)*+")
_ALL_BUT_BRACKETS = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', re.S)
_LONGEST_SYMBOL = 3  # a key this short is an element, such as S or Pa, and says nothing of the matrix


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise ReadError(f"the key {excerpt(key)} occurs twice in one object, so one would be lost.")
            seen.add(key)
    return record


def require_shallow(text: str) -> None:
    """Refuse brackets that nest deeper than the limit, before a parser recurses into them."""
    brackets = np.frombuffer(_ALL_BUT_BRACKETS.sub("", text).encode(), np.uint8)
    opening = (brackets == ord("[")) | (brackets == ord("{"))
    if np.cumsum(np.where(opening, 1, -1), dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ReadError(f"its brackets nest deeper than the limit of {MAX_NESTING}.")


parse = json.JSONDecoder(object_pairs_hook=_unique_keys, parse_int=float).decode


def _parts(text: str) -> tuple[str, str]:
    """The comments above the JSON, and the JSON with its lines where they were."""
    found = _PREAMBLE.match(text)
    comments = found[0] if found else ""
    return comments, "\n" * comments.count("\n") + text[len(comments) :]


def recognises(file: File) -> bool:
    _, start = _parts(file.text[:HEAD_BYTES])
    if not re.match(r"\s*[\[{]", start):
        return re.search(r'\{\s*+"[^"\n]{0,200}"\s*+:', start) is not None
    # A matrix pasted from MATLAB or NumPy starts the same way.
    return re.match(r"[\s\[]*\{\s*[\"'}]|\s*\[\s*(?:\[\s*\[|\])", start) is not None


def _label_text(label: Any) -> str:
    """A frame's label as it was written. The parser makes a float of every number."""
    return f"{label:g}" if isinstance(label, float) else str(label)


def _names_a_stiffness(label: str) -> bool:
    """C and S alone do not, since they may be elements."""
    if label in ("C", "S"):
        return False
    return rank_of(label, inner=True) is not None or re.fullmatch(r"[cs]_?\d\d", label, re.I) is not None


def _rows_of_frame(document: dict[str, Any]) -> list[tuple[str, Any]] | None:
    """The index and the record of each row, if this is a pandas frame by columns or split."""
    columns = document.get("columns")
    data = document.get("data")
    if isinstance(columns, list) and isinstance(data, list) and all(isinstance(row, list) for row in data):
        index = document.get("index")
        labels = index if isinstance(index, list) and len(index) == len(data) else range(len(data))
        if any(len(row) != len(columns) for row in data):
            raise ReadError("the rows of this frame are not as long as its columns.")
        rows = [dict(zip(map(str, columns), row, strict=True)) for row in data]
        return list(zip(map(_label_text, labels), rows, strict=True))
    frames = list(document.values())
    if not frames or not all(isinstance(frame, dict) and frame.keys() == frames[0].keys() for frame in frames):
        return None
    rows = [{column: document[column][label] for column in document} for label in frames[0]]
    # {"C": {"stiffness": ...}, "Si": {...}} is keyed by name, though "C" could be a column.
    if any(map(_names_a_stiffness, frames[0])) or all(path_to_matrix(row) is None for row in rows):
        return None
    return list(zip(frames[0], rows, strict=True))


def _is_one_record(document: dict[str, Any], key: str | None) -> bool:
    """Whether a document has fields, and not materials by name. In {"C": ..., "Si": ...} the C is carbon."""
    if key is not None:
        return key in document
    if "@class" in document:  # pymatgen's as_dict
        return True
    matrices = [name for name, value in document.items() if not is_foreign(name) and path_to_matrix(value) is not None]
    ranks = [rank_of(name) for name in matrices]
    if any(rank is not None and rank < (rank_of("c") or 0) for rank in ranks):
        return True
    stiffnesses = [name for name in matrices if not names_compliance(name)]
    return None not in ranks and len(stiffnesses) <= 1 and path_to_matrix(document) is not None


def _is_solid(item: Any) -> bool:
    """Whether there is something like a 6 × 6 matrix anywhere within."""
    if isinstance(item, list) and len(item) == 6 and all(isinstance(row, list) and len(row) == 6 for row in item):
        return True
    if isinstance(item, dict):
        return any(map(_is_solid, item.values()))
    return isinstance(item, list) and any(map(_is_solid, item))


def _by_name(document: dict[str, Any], around: Metadata) -> Iterator[tuple[str, str, Any, Metadata]]:
    """The entries of a document whose keys name materials. Other properties have no record."""
    for name, record in document.items():
        own = said_by_key(name) if len(name) > _LONGEST_SYMBOL else ()
        is_other = is_foreign(name) or (len(name) > 1 and names_compliance(name) and len(document) > 1)
        yield name, f"material {name!r}", None if is_other else record, around + own


def _records(document: Any, key: str | None, outer: Metadata) -> Iterator[tuple[str, str, Any, Metadata]]:
    """The name, the place and the record of each material, and what is said around it."""
    if isinstance(document, dict):
        around = (*outer, *said_beside(document))
        rows = _rows_of_frame(document)
        if rows is not None:
            said = around if "columns" in document else outer
            for label, row in rows:
                name = name_of(row) or label
                if re.fullmatch(r"mp-\d+", label):
                    row = {"material_id": label} | row
                yield name, f"material {name!r}", row, said
            return
        for inner in (value for name, value in document.items() if plain_key(name) in _LIST_KEYS):
            if isinstance(inner, dict) or (isinstance(inner, list) and inner and isinstance(inner[0], dict)):
                yield from _records(inner, key, around)
                return
        if not _is_one_record(document, key):
            yield from _by_name(document, around)
            return
        document = [document]
    if not isinstance(document, list):
        return
    for index, record in enumerate(document):
        name = name_of(record) or f"#{index}"
        yield name, f"material {name!r}", record, outer


def _lines(text: str, faults: list[str]) -> list[Any]:
    """The records of JSON Lines."""
    records = []
    for line, content in enumerate(text.split("\n"), 1):
        if not content.strip():
            continue
        try:
            records.append(parse(content))
        except json.JSONDecodeError as error:
            faults.append(f"line {line}: this is not valid JSON: {error.msg}.")
    return records


def _matrix_as_text(document: Any) -> str | None:
    """A pandas frame that is itself one matrix, as the table that it prints."""
    if not isinstance(document, dict) or not document:
        return None
    columns, index, rows = (document.get(key) for key in ("columns", "index", "data"))
    if all(isinstance(column, dict) for column in document.values()):
        columns = list(document)
        index = list(next(iter(document.values())))
        if len(index) != 6:
            return None
        rows = [[column.get(label) for column in document.values()] for label in index]
    if not (isinstance(columns, list) and isinstance(index, list) and isinstance(rows, list)):
        return None
    if not len(columns) == len(index) == len(rows) == 6:
        return None
    if not all(isinstance(row, list) and len(row) == 6 for row in rows):
        return None
    titles = [_label_text(label) for label in columns]
    labels = [_label_text(label) for label in index]
    if not all(order_of(axis) or axis == list("012345") for axis in (titles, labels)):
        return None
    lines = [" ".join(titles)]
    for label, row in zip(labels, rows, strict=True):
        lines.append(" ".join([label, *map(str, row)]))
    return "\n".join(lines)


def _documents(text: str, key: str | None, faults: list[str]) -> list[Any]:
    """One document; or of JSON Lines, the list of its records, or each line if they are not records."""
    try:
        return [parse(text)]
    except json.JSONDecodeError as error:
        is_json_lines = error.msg == "Extra data" and re.match(r"\s*\{[^\n]*\}[ \t]*\n", text)
        if not is_json_lines:
            raise at_line(error.lineno, f"this is not valid JSON: {error.msg}.") from None
    lines = _lines(text, faults)
    if not lines or any(path_to_matrix(line, key) is not None for line in lines):
        return [lines]
    return lines


def read(file: File) -> Content:
    comments, text = _parts(file.text)
    if not re.match(r"\s*[\[{]", text):
        raise at_line(1, "there is text before the JSON; remove it.")
    require_shallow(text)
    key = file.key
    if key is not None and json.dumps(key) not in text:  # it may be meant for another file
        key = None
    said = tuple(statements_in(comments.split("\n")))
    faults: list[str] = []
    documents = _documents(text, key, faults)

    first = documents[0]
    if isinstance(first, list) and not any(isinstance(item, dict) for item in first) and not faults:
        array = numbers(first, "the array")
        if array.ndim == 2 and not file.options.wants_flat_rows:
            return read_matrix(file.text, symmetrize=file.options.symmetrize)
        return Content(torch.from_numpy(array), statements=list(said))
    table = _matrix_as_text(first) if len(documents) == 1 else None
    if table:
        return read_matrix(f"{comments}\n{table}", symmetrize=file.options.symmetrize)

    records = (record for document in documents for record in _records(document, key, said))
    content = read_records(records, key, faults)
    if content.data.shape[-1] == 3 and key is None and _is_solid(documents):
        raise ReadError(
            f"{(content.names or [''])[0]!r} is 3 × 3, perhaps a lattice, and there is a 6 × 6 matrix under a key "
            "that is not known. Name the stiffness with --key."
        )
    if key != file.key:
        content.notes.append(f"it has no key {file.key!r}, so that option was left aside")
    return content
