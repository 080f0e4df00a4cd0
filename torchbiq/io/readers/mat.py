"""MAT-files of versions 4 to 7. SciPy reads the numbers, but only of variables checked here: others can crash it.

The layout is that of MathWorks' "MAT-File Format". After its header a file of level 5 is a list of elements, each a
tag with a type and a size, and a body. The body of a variable is such a list too: flags, dimensions, name and data.
"""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torchbiq.io.content import Content, File, everything
from torchbiq.io.limits import LONGEST_EXCERPT, MAX_NESTING, MIB, ReadError
from torchbiq.io.readers.arrays import pick

# The header of level 5.
_HEADER_BYTES = 128
_VERSION = slice(124, 126)
_BYTE_ORDER = slice(126, 128)
_HDF5_VERSIONS = (b"\0\2IM", b"\2\0MI")  # early files of version 7.3 call themselves 7.0

# The types of elements.
_INT8 = 1
_NUMERIC_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_MATRIX = 14
_COMPRESSED = 15
_TAG_BYTES = 8  # to which bodies are padded too

# The classes of variables, in the low byte of their flags.
_STRUCT = 2
_OBJECT = 3
_CHARACTERS = 4
_DENSE_CLASSES = range(6, 16)
_OPAQUE = 17
_UNREAD = {1: "a cell array", 2: "an array of structs", 3: "an array of objects", 5: "a sparse matrix", 17: "an object"}
_IS_COMPLEX = 0x800
_LONGEST_TEXT = 4000  # bytes of a string that are searched for statements

# Level 4 has five integers before each variable's name. The first has a decimal digit for each of its properties.
_LEVEL_4_HEADER_BYTES = 20
_LEVEL_4_SIZES = (8, 4, 4, 2, 2, 1)  # of a number, by its precision
_LONGEST_NAME = 99


def _is_level_5(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[_BYTE_ORDER] in (b"IM", b"MI") and 0 in head[_VERSION]


def _level_4_size(data: bytes, place: int) -> int | None:
    """The bytes of the variable that starts here, or None if none does."""
    name_start = place + _LEVEL_4_HEADER_BYTES
    if len(data) < name_start + 2:
        return None
    for order, machine in ("<", 0), (">", 1):
        kind, rows, columns, imaginary, letters = struct.unpack_from(f"{order}5I", data, place)
        precision = kind // 10 - 100 * machine
        is_full_or_text = kind % 10 < 2
        name = data[name_start : name_start + min(letters, _LONGEST_NAME)]
        is_name = name[:1].isalpha() and name.endswith(b"\0")
        if 0 <= precision < len(_LEVEL_4_SIZES) and is_full_or_text and imaginary < 2 and is_name:
            numbers = rows * columns * (1 + imaginary)
            return _LEVEL_4_HEADER_BYTES + letters + numbers * _LEVEL_4_SIZES[precision]
    return None


def recognises(file: File) -> bool:
    return _is_level_5(file.head) or _level_4_size(file.head, 0) is not None


def _elements(data: bytes, order: str, padded: bool = True) -> Iterator[tuple[int, bytes]]:
    """The type and body of each data element."""
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        end_of_tag = place + _TAG_BYTES
        small_size, small_kind = divmod(kind, 2**16)
        if small_size:  # a small element, packed into the second half of its tag
            yield small_kind, data[place + 4 : end_of_tag][:small_size]
            size = 0
        elif end_of_tag + size > len(data):
            raise ReadError("this MAT-file is cut off.")
        else:
            yield kind, data[end_of_tag : end_of_tag + size]
        place = end_of_tag + size
        if padded:
            place += -size % _TAG_BYTES


def _packed(kind: int, body: bytes, order: str) -> bytes:
    return struct.pack(f"{order}II", kind, len(body)) + body + bytes(-len(body) % _TAG_BYTES)


def _field_names(width: bytes, names: bytes, order: str) -> list[str]:
    """A struct's, which are padded to one width."""
    (step,) = struct.unpack(f"{order}I", width)
    step = max(step, 1)
    padded = [names[start : start + step] for start in range(0, len(names), step)]
    return [name.split(b"\0")[0].decode("latin-1") for name in padded]


def _variables(body: bytes, order: str, prefix: str | None, depth: int = 0) -> Iterator[tuple[str, bytes | str, bool]]:
    """The name of each variable and field; its element, text or description; and whether it could be read."""
    parts = list(_elements(body, order))
    if not parts:
        return
    bodies = [part for _, part in parts]
    if len(parts) < 3 or len(bodies[0]) != _TAG_BYTES or depth > MAX_NESTING:
        raise ReadError(f"this MAT-file is damaged, or nests deeper than the limit of {MAX_NESTING}.")
    (flags,) = struct.unpack_from(f"{order}I", bodies[0])
    kind = flags & 0xFF
    name = prefix
    if name is None:
        name = bodies[1 if kind == _OPAQUE else 2].decode("latin-1")  # an opaque one has no dimensions
    is_scalar = not bodies[1].replace(struct.pack(f"{order}I", 1), b"")

    if kind in _DENSE_CLASSES:
        data = parts[3:]
        is_numeric = all(data_kind in _NUMERIC_TYPES for data_kind, _ in data)
        if not is_numeric or len(data) != (2 if flags & _IS_COMPLEX else 1):
            raise ReadError("this MAT-file is damaged.")
        parts[2] = (_INT8, name.encode("latin-1"))
        renamed = b"".join(_packed(*part, order) for part in parts)
        yield name, _packed(_MATRIX, renamed, order), True
    elif kind == _CHARACTERS and len(parts) == 4:
        yield name, bodies[3][:_LONGEST_TEXT].replace(b"\0", b"").decode(errors="replace"), True
    elif kind in (_STRUCT, _OBJECT) and len(parts) > 4 and is_scalar:
        is_object = kind == _OBJECT  # which has its class's name first
        width, names, *fields = bodies[4:] if is_object else bodies[3:]
        titles = _field_names(width, names, order)
        if is_object and bodies[3] != b"tensor":
            yield name, f"an object of class {bodies[3][:LONGEST_EXCERPT].decode('latin-1')}", False
            return
        for title, field in zip(titles, fields, strict=False):
            # The Tensor Toolbox's dense tensor is the field `data`.
            own_name = name if is_object and title == "data" else f"{name}.{title}"
            yield from _variables(field, order, own_name, depth + 1)
    elif kind in _UNREAD:
        yield name, _UNREAD[kind], False


def _load(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {name: item for name, item in loadmat(io.BytesIO(data)).items() if not name.startswith("__")}


def read(file: File) -> Content:
    return replace(_picked(file), is_by_columns=True)


def _picked(file: File) -> Content:
    data = everything(file.rewound(), file.limit)
    limit = file.limit
    place = 0
    if not _is_level_5(data):
        while place < len(data):
            size = _level_4_size(data, place)
            if size is None or place + size > len(data):
                raise ReadError("this MAT-file is cut off, or holds more than full matrices and text.")
            place += size
        return pick(_load(data), file.key)
    if data.startswith(b"MATLAB 7.3") or data[_VERSION] + data[_BYTE_ORDER] in _HDF5_VERSIONS:
        raise ReadError("it is a MAT-file of version 7.3; save it with save(..., '-v7').")

    order = "<" if data[_BYTE_ORDER] == b"IM" else ">"
    checked = []
    texts = {}
    unread = {}
    for kind, body in _elements(data[_HEADER_BYTES:], order, padded=False):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, limit + 1)
            if len(unpacked) > limit:
                raise ReadError(f"it unpacks to more than the limit of {file.limit // MIB} MiB.")
            limit -= len(unpacked)
            kind, body = next(_elements(unpacked, order, padded=False))
        if kind != _MATRIX:
            continue
        for name, value, readable in _variables(body, order, None):
            if isinstance(value, bytes):
                checked.append(value)
            elif readable:
                texts[name] = value
            else:
                unread[name] = value
    arrays = _load(b"".join([data[:_HEADER_BYTES], *checked])) if checked else {}
    return pick(arrays | texts, file.key, unread)
