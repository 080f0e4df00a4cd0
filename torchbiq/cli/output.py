"""Records as JSON, as CSV, or as text for a person."""

import csv
import io
import itertools
import json
import math
import re
from collections import Counter
from typing import Any

from torchbiq._display import outward
from torchbiq.cli.jobs import Record
from torchbiq.structure import IMPLICATIONS

JSON_FORMAT = 1

_VERDICTS = {
    "POSITIVE_DEFINITE": ("positive definite", "strongly elliptic"),
    "NOT_PSD": ("not positive semidefinite", "NOT strongly elliptic"),
    "BORDERLINE": ("borderline: zero within the tolerance", "borderline: at the limit of ellipticity"),
    "UNDECIDED": ("undecided", "undecided"),
}
_VERDICTS_OF_LARGEST = {
    "NEGATIVE_DEFINITE": "negative definite",
    "NOT_NSD": "not negative semidefinite",
    "BORDERLINE": "borderline: the largest is zero within the tolerance",
    "UNDECIDED": "undecided",
}
_FLOATS = re.compile(r"[-+\d.e, \[\]]*")
_FORMULAS = tuple("=+-@")
_LATE = ("reason", "advice", "bulk", "shear", "young", "poisson", "which")  # so that others keep their places
_BORN = {True: "yes", False: "no", None: "borderline"}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(records: list[Record], notes: list[str], errors: list[str]) -> str:
    units = {record["unit"] for record in records}
    document = {"format": JSON_FORMAT, "unit": units.pop() if len(units) == 1 else None, "results": _finite(records)}
    return json.dumps(document | {"notes": notes, "errors": errors}, allow_nan=False) + "\n"


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        text = repr(value)  # the same as JSON for finite floats, in a third of the time
        return text if _FLOATS.fullmatch(text) else json.dumps(_finite(value))
    # A spreadsheet would run text that starts like a formula.
    risky = isinstance(value, str) and (value.lstrip().startswith(_FORMULAS) or value.startswith(("\t", "\r", "\n")))
    return f"'{value}" if risky else value


def as_csv(records: list[Record]) -> str:
    met = dict.fromkeys(key for shape in dict.fromkeys(map(tuple, records)) for key in shape)
    keys = sorted(met, key=lambda key: "advice" in met and key in _LATE)
    columns = [[record.get(key) for record in records] for key in keys]
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(keys)
    plain = [not {str, list} & set(map(type, column)) for column in columns]
    writer.writerows(
        zip(*(c if as_is else map(_cell, c) for c, as_is in zip(columns, plain, strict=True)), strict=True)
    )
    return stream.getvalue()


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def _vector(components: list[float]) -> str:
    shown = [f"{round(component, 4) + 0.0:.4f}" for component in components[:6]]
    return f"({', '.join(shown)}{', ...' * (len(components) > 6)})"


def _bracket(record: Record) -> tuple[str, str]:
    return outward(record["lower"], record["upper"])


def _verdict(record: Record) -> str:
    if not record["verified"]:
        return "PROOF REJECTED"
    if record.get("which") == "largest":
        return _VERDICTS_OF_LARGEST[record["verdict"]]
    return _VERDICTS[record["verdict"]][record["kind"] == "stiffness"]


def _moduli(record: Record) -> list[str]:
    return ["none" if record[key] is None else f"{record[key]:.5g}" for key in ("bulk", "shear", "young", "poisson")]


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    widths = {column: max(len(row[column]) for row in (header, *rows)) for column in used}
    return ["  ".join(row[column].ljust(widths[column]) for column in used).rstrip() for row in (header, *rows)]


def _certificate(record: Record) -> list[str]:
    unit = f" {record['unit']}" if record["unit"] else ""
    lower, upper = _bracket(record)
    state = "proved" if record["closed"] else "proved, but not closed"
    which = record.get("which", "smallest")
    if record["closed"]:
        value = f"{record['value']:.9g}"
    else:
        value = f"at least {lower}" if which == "largest" else f"at most {upper}"
    rows = [
        (f"{which} M-eigenvalue", f"{value}{unit}"),
        ("bracket", f"[{lower}, {upper}], {state if record['verified'] else 'not proved'}"),
    ]
    if "normal" in record:
        born = f"{_BORN[record['born_stable']]}; lowest stiffness eigenvalue {record['stiffness_eigenvalue']:.6g}{unit}"
        rows += [("weakest normal", _vector(record["y"])), ("its polarisation", _vector(record["x"]))]
        bulk, shear, young, poisson = _moduli(record)
        averages = f"bulk {bulk}, shear {shear}, Young {young}{unit}; Poisson {poisson}"
        rows += [("positive definite (Born-stable)", born), ("Hill moduli", averages)]
    else:
        rows += [("x", _vector(record["x"])), ("y", _vector(record["y"]))]
    if record["advice"]:
        rows.append(("why it is open", record["advice"]))
    width = max(len(label) for label, _ in rows)
    return [f"{record['name']}: {_verdict(record)}", *(f"  {label.ljust(width)}  {text}" for label, text in rows)]


def _certify(records: list[Record]) -> list[str]:
    if len(records) == 1:
        return _certificate(records[0])
    rows = []
    for record in records:
        if "normal" in record:
            stability = _BORN[record["born_stable"]]
            material = [stability, _vector(record["y"]), _vector(record["x"]), *_moduli(record)]
        else:
            material = [""] * 7
        rows.append([record["name"], _verdict(record), *_bracket(record), record["unit"] or "", *material])
    header = ["name", "verdict", "lower", "upper", "unit", "Born-stable", "weakest normal", "polarisation"]
    header += ["bulk", "shear", "Young", "Poisson"]
    verdicts = Counter(map(_verdict, records))
    summary = "; ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
    advised = Counter(record["advice"] for record in records if record["advice"])
    advice = [f"{count} open, {text}" for text, count in advised.items()]
    return [*_table(header, rows), "", summary, *advice]


def _verify(records: list[Record]) -> list[str]:
    rows = [
        [r["name"], "verified" if r["verified"] else "FAILED", _verdict(r), *_bracket(r), r["unit"] or ""]
        for r in records
    ]
    return _table(["name", "proof", "verdict", "lower", "upper", "unit"], rows)


def _eig(records: list[Record]) -> list[str]:
    rows = []
    for record in records:
        value = f"{record['value']:.9g}"
        x = _vector(record["x"])
        y = _vector(record["y"]) if "y" in record else ""
        rows.append([record["name"], value, record["unit"] or "", record["status"].lower(), x, y])
    return [
        *_table(["name", records[0]["which"], "unit", "status", "x", "y"], rows),
        "",
        "Found by local search, which is not a proof.",
    ]


def _spectrum(records: list[Record]) -> list[str]:
    lines = []
    for r in records:
        state = (
            f"complete: all {r['complex_count']} complex solutions were reached"
            if r["complete"]
            else f"may be incomplete: {r['reason']}"
        )
        entries = zip(r["values"], r["kinds"], r["x"], r.get("y", itertools.repeat(None)), strict=False)
        rows = [[f"{value:.9g}", kind.lower(), _vector(x), _vector(y) if y else ""] for value, kind, x, y in entries]
        table = _table([f"value ({r['unit']})" if r["unit"] else "value", "kind", "x", "y"], rows)
        lines += [f"{r['name']}: {len(rows)} real eigenpairs; {state}", *(f"  {line}" for line in table), ""]
    return lines[:-1]


def _classify(records: list[Record]) -> list[str]:
    lines = []
    for r in records:
        answers = {
            name: "yes" if r[name] else "undecided" if r.get(f"{name}_undecided") else "no" for name in IMPLICATIONS
        }
        rows = [
            [name.replace("_", " "), answer, IMPLICATIONS[name] if r[name] else ""] for name, answer in answers.items()
        ]
        lines += [f"{r['name']}:", *(f"  {line}" for line in _table(["class", "member", "so"], rows)), ""]
    return lines[:-1]


def as_text(command: str, records: list[Record]) -> str:
    describe = {"certify": _certify, "verify": _verify, "eig": _eig, "spectrum": _spectrum, "classify": _classify}[
        command
    ]
    return (
        "".join(f"{line}\n" for line in describe([r | {"name": printable(r["name"])} for r in records]))
        if records
        else ""
    )
