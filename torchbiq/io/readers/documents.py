"""JSON and JSON Lines: a bare array, materials keyed by name, records, or a pandas frame."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchbiq.io.content import Content, File
from torchbiq.io.limits import MAX_NESTING, ReadError, at_line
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


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        seen: set[str] = set()
        twice = next(key for key, _ in pairs if key in seen or seen.add(key))  # type: ignore[func-returns-value]
        raise ReadError(f"the key {twice[:40]!r} occurs twice in one object, so one would be lost.")
    return record


def require_shallow(text: str) -> None:
    """Refuse brackets that nest deeper than the limit, before a parser recurses into them."""
    brackets = np.frombuffer(re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', "", text, flags=re.S).encode(), np.uint8)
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
    start = _parts(file.text[: 2**16])[1]
    if not re.match(r"\s*[\[{]", start):
        return re.search(r'\{\s*+"[^"\n]{0,200}"\s*+:', start) is not None
    # A matrix pasted from MATLAB or NumPy starts the same way.
    return re.match(r"[\s\[]*\{\s*[\"'}]|\s*\[\s*(?:\[\s*\[|\])", start) is not None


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
        return [
            (f"{label:g}" if isinstance(label, float) else str(label), row)
            for label, row in zip(labels, rows, strict=True)
        ]
    frames = list(document.values())
    if not frames or not all(isinstance(frame, dict) and frame.keys() == frames[0].keys() for frame in frames):
        return None
    rows = [{column: document[column][label] for column in document} for label in frames[0]]
    # {"C": {"stiffness": ...}, "Si": {...}} is keyed by name, though "C" could be a column.
    fields = [
        label
        for label in frames[0]
        if label not in ("C", "S") and (rank_of(label, True) is not None or re.fullmatch(r"[cs]_?\d\d", label, re.I))
    ]
    return (
        list(zip(frames[0], rows, strict=True))
        if not fields and any(path_to_matrix(row) is not None for row in rows)
        else None
    )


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
    return isinstance(item, dict | list) and any(map(_is_solid, item.values() if isinstance(item, dict) else item))


def _by_name(document: dict[str, Any], around: Metadata) -> Iterator[tuple[str, str, Any, Metadata]]:
    """The entries of a document whose keys name materials. Other properties have no record."""
    for name, record in document.items():
        # A short name is an element, such as S or Pa, and no symbol.
        own = said_by_key(name) if len(name) > 3 else ()
        is_other = is_foreign(name) or (len(name) > 1 and names_compliance(name) and len(document) > 1)
        yield name, f"material {name!r}", None if is_other else record, around + own


def _records(document: Any, key: str | None, outer: Metadata) -> Iterator[tuple[str, str, Any, Metadata]]:
    """The name, the place and the record of each material, and what is said around it."""
    if isinstance(document, dict):
        around = (*outer, *said_beside(document))
        if (rows := _rows_of_frame(document)) is not None:
            for label, row in rows:
                name = name_of(row) or label
                identified = {"material_id": label} | row if re.fullmatch(r"mp-\d+", label) else row
                yield name, f"material {name!r}", identified, outer if "columns" not in document else around
            return
        for inner in (value for name, value in document.items() if plain_key(name) in _LIST_KEYS):
            if isinstance(inner, dict) or (isinstance(inner, list) and inner and isinstance(inner[0], dict)):
                yield from _records(inner, key, around)
                return
        if not _is_one_record(document, key):
            yield from _by_name(document, around)
            return
        document = [document]
    for index, record in enumerate(document if isinstance(document, list) else ()):
        name = name_of(record) or f"#{index}"
        yield name, f"material {name!r}", record, outer


def _lines(text: str, faults: list[str]) -> list[Any]:
    """The records of JSON Lines."""
    records = []
    for line, content in enumerate(text.split("\n"), 1):
        try:
            records += [parse(content)] if content.strip() else []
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
        rows = [[column.get(label) for column in document.values()] for label in index[:7]]
    if not (isinstance(columns, list) and isinstance(index, list) and isinstance(rows, list)):
        return None
    if not len(columns) == len(index) == len(rows) == 6:
        return None
    if not all(isinstance(row, list) and len(row) == 6 for row in rows):
        return None
    labels = [[f"{label:g}" if isinstance(label, float) else str(label) for label in axis] for axis in (columns, index)]
    if not all(order_of(axis) or axis == list("012345") for axis in labels):
        return None
    return "\n".join(
        [" ".join(labels[0]), *(" ".join([label, *map(str, row)]) for label, row in zip(labels[1], rows, strict=True))]
    )


def read(file: File) -> Content:
    comments, text = _parts(file.text)
    if not re.match(r"\s*[\[{]", text):
        raise at_line(1, "there is text before the JSON; remove it.")
    require_shallow(text)
    key = (
        file.key if file.key is not None and json.dumps(file.key) in text else None
    )  # it may be meant for another file
    said = tuple(statements_in(comments.split("\n")))
    faults = list[str]()
    try:
        documents = [parse(text)]
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not re.match(r"\s*\{[^\n]*\}[ \t]*\n", text):
            raise at_line(error.lineno, f"this is not valid JSON: {error.msg}.") from None
        lines = _lines(text, faults)
        documents = [lines] if any(path_to_matrix(line, key) is not None for line in lines) or not lines else lines
    first = documents[0]
    if isinstance(first, list) and not any(isinstance(item, dict) for item in first) and not faults:
        array = numbers(first, "the array")
        if array.ndim == 2 and not file.options.wants_flat_rows:
            return read_matrix(file.text, symmetrize=file.options.symmetrize)
        return Content(torch.from_numpy(array), statements=list(said))
    if len(documents) == 1 and (table := _matrix_as_text(first)):
        return read_matrix(f"{comments}\n{table}", symmetrize=file.options.symmetrize)
    content = read_records((record for document in documents for record in _records(document, key, said)), key, faults)
    if content.data.shape[-1] == 3 and key is None and _is_solid(documents):
        raise ReadError(
            f"{(content.names or [''])[0]!r} is 3 × 3, perhaps a lattice, and there is a 6 × 6 matrix under a key "
            "that is not known. Name the stiffness with --key."
        )
    if key != file.key:
        content.notes.append(f"it has no key {file.key!r}, so that option was left aside")
    return content
