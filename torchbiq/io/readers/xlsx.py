"""Excel workbooks, through openpyxl. A sheet is read as the text that it would be saved as."""

import csv
import io
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from torchbiq.io import limits
from torchbiq.io.content import Content, File
from torchbiq.io.limits import MAX_CELLS, MAX_MATRIX_TEXT, MIB, ReadError
from torchbiq.io.metadata.statements import says_compliance, statements_in
from torchbiq.io.options import Options
from torchbiq.io.readers import entries, matrix, tables
from torchbiq.io.readers.arrays import member_names, open_archive
from torchbiq.io.readers.tables import samples


def recognises(file: File) -> bool:
    return any(name.startswith("xl/workbook") for name in member_names(file))


def _require_plain_xml(archive: zipfile.ZipFile) -> None:
    """Refuse entities, which can swell without bound, and nesting beyond the limit."""
    from xml.parsers import expat

    depth = 0

    def enter(*_: Any) -> None:
        nonlocal depth
        depth += 1
        if depth > limits.MAX_NESTING:
            raise ReadError(f"its XML nests deeper than the limit of {limits.MAX_NESTING}.")

    def leave(*_: Any) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: Any) -> None:
        raise ReadError("its XML declares a document type, which no spreadsheet program writes.")

    for name in archive.namelist():
        if name.endswith((".xml", ".rels")):
            parser = expat.ParserCreate()
            parser.StartElementHandler = enter
            parser.EndElementHandler = leave
            parser.StartDoctypeDeclHandler = refuse
            with archive.open(name) as member:
                parser.ParseFile(member)


def _sheets(file: File) -> dict[str, str]:
    """The text of each sheet that has any, with tabs between cells."""
    import openpyxl

    stream = file.seekable()
    limit = limits.unpacked_limit(file.size, limits.MAX_TEXT_BYTES)
    _require_plain_xml(open_archive(stream, limit))
    texts = {}
    cells = 0
    characters = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it does not know
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare too few
            text = io.StringIO()
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows(values_only=True):
                cells = cells + len(row) + 1
                characters = characters + writer.writerow(row)
                if cells > MAX_CELLS or characters > limit:
                    raise ReadError(f"it is above the limits of {MAX_CELLS} cells and {limit // MIB} MiB of text.")
            if text.getvalue().strip('"\t\n'):
                texts[sheet.title] = text.getvalue()
    return texts


def _read_sheet(title: str, text: str, options: Options) -> Content:
    if options.wants_flat_rows:
        content = samples.read_rows(text, options)
    elif tables.is_table(text, None):
        content = tables.read_table(text, None)
    elif len(text) <= MAX_MATRIX_TEXT and entries.is_list(text):
        content = entries.read_entries(text)
    else:
        content = matrix.read_matrix(text, symmetrize=options.symmetrize)
    content.statements += [replace(s, quote=f"the sheet {title!r}") for s in statements_in([title])]
    return content


def _is_full_of_digits(text: str) -> bool:
    """More than a third of a table of numbers is digits, even with its signs, points and separators."""
    return sum(map(str.isdigit, text)) > len(text) / 3


def read(file: File) -> Content:
    sheets = _sheets(file)
    if not sheets:
        raise ReadError("its sheets are empty.")
    if file.key is not None and file.key not in sheets:
        raise ReadError(f"choose a sheet with --key; it has {', '.join(sheets)}.")
    titles = list(sheets) if file.key is None else [file.key]
    contents = {}
    errors = {}
    for title in titles:
        try:
            contents[title] = _read_sheet(title, sheets[title], file.options)
        except ReadError as error:
            errors[title] = error
    # A sheet of words may explain the others. One full of numbers may be the stiffness, damaged.
    damaged = [title for title in errors if _is_full_of_digits(sheets[title])]
    if damaged or not contents:
        title = (damaged or list(errors))[0]
        advice = " Choose another with --key." if len(sheets) > 1 else ""
        raise ReadError(f"sheet {title!r}, {errors[title]}{advice}")
    chosen = [title for title, content in contents.items() if not says_compliance(content.statements)] or list(contents)
    if len(chosen) > 1:
        raise ReadError(f"choose a sheet with --key; there are matrices in {', '.join(chosen)}.")
    content = contents[chosen[0]]
    wordy = [text for title, text in sheets.items() if title not in contents and len(text) <= MAX_MATRIX_TEXT]
    remarks = []
    for text in wordy:
        if not tables.is_table(text, None) and not _is_full_of_digits(text):
            remarks += text.split("\n")
    content.statements += statements_in((), remarks)
    if len(sheets) > 1:
        content.notes.insert(0, f"took the sheet {chosen[0]!r}")
    return content
