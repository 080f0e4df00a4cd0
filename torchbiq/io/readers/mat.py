"""MAT-files of versions 4 to 7. SciPy reads the numbers, but only of variables checked here: others can crash it."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

from torchbiq.io.content import Content, File, everything
from torchbiq.io.limits import MAX_NESTING, ReadError
from torchbiq.io.readers.arrays import pick

_MATRIX = 14
_COMPRESSED = 15
_STRUCT = 2
_OBJECT = 3
_CHARACTERS = 4
_UNREAD = {1: "a cell array", 2: "an array of structs", 3: "an array of objects", 5: "a sparse matrix", 17: "an object"}
_HDF5_VERSIONS = (b"\0\2IM", b"\2\0MI")  # early files of version 7.3 call themselves 7.0
_LEVEL_4_SIZES = (8, 4, 4, 2, 2, 1)


def _is_level_5(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI") and 0 in head[124:126]


def _level_4_size(data: bytes, place: int) -> int | None:
    """The bytes of the variable that starts here, or None if none does."""
    for order, machine in ("<", 0), (">", 1):
        if len(data) >= place + 22:
            kind, rows, columns, imaginary, letters = struct.unpack_from(f"{order}5I", data, place)
            precision = kind // 10 - 100 * machine
            name = data[place + 20 : place + 20 + min(letters, 99)]
            if 0 <= precision < 6 and kind % 10 < 2 and imaginary < 2 and name[:1].isalpha() and name.endswith(b"\0"):
                return 20 + letters + rows * columns * (1 + imaginary) * _LEVEL_4_SIZES[precision]
    return None


def recognises(file: File) -> bool:
    return _is_level_5(file.head) or _level_4_size(file.head, 0) is not None


def _elements(data: bytes, order: str, padded: bool = True) -> Iterator[tuple[int, bytes]]:
    """The type and body of each data element."""
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # a small element, packed into its tag
            yield kind & 0xFFFF, data[place + 4 : place + 4 + min(kind >> 16, 4)]
            size = 0
        elif place + 8 + size > len(data):
            raise ReadError("this MAT-file is cut off.")
        else:
            yield kind, data[place + 8 : place + 8 + size]
        place += 8 + size + (-size % 8 if padded else 0)


def _packed(kind: int, body: bytes, order: str) -> bytes:
    return struct.pack(f"{order}II", kind, len(body)) + body + bytes(-len(body) % 8)


def _variables(body: bytes, order: str, prefix: str | None, depth: int = 0) -> Iterator[tuple[str, bytes | str, bool]]:
    """The name of each variable and field; its element, text or description; and whether it could be read."""
    parts = list(_elements(body, order))
    if not parts:
        return
    if len(parts) < 3 or len(parts[0][1]) != 8 or depth > MAX_NESTING:
        raise ReadError(f"this MAT-file is damaged, or nests deeper than the limit of {MAX_NESTING}.")
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind = flags & 0xFF
    name = prefix if prefix is not None else parts[1 if kind == 17 else 2][1].decode("latin-1")
    if 6 <= kind <= 15:  # a dense numeric array
        numeric = all(part_kind in (1, 2, 3, 4, 5, 6, 7, 9, 12, 13) for part_kind, _ in parts[3:])
        if not numeric or len(parts) != 4 + bool(flags & 0x800):
            raise ReadError("this MAT-file is damaged.")
        parts[2] = 1, name.encode("latin-1")
        yield name, _packed(_MATRIX, b"".join(_packed(*part, order) for part in parts), order), True
    elif kind == _CHARACTERS and len(parts) == 4:
        yield name, parts[3][1][:4000].replace(b"\0", b"").decode(errors="replace"), True
    elif kind in (_STRUCT, _OBJECT) and len(parts) > 4 and not parts[1][1].replace(struct.pack(f"{order}I", 1), b""):
        (_, width), (_, names), *fields = parts[3 + (kind == _OBJECT) :]
        step = max(struct.unpack(f"{order}I", width)[0], 1)
        titles = [names[start : start + step].split(b"\0")[0].decode("latin-1") for start in range(0, len(names), step)]
        if kind == _OBJECT and parts[3][1] != b"tensor":  # the Tensor Toolbox's dense tensor is the field `data`
            yield name, f"an object of class {parts[3][1][:40].decode('latin-1')}", False
            return
        for title, (_, field) in zip(titles, fields, strict=False):
            yield from _variables(
                field, order, name if kind == _OBJECT and title == "data" else f"{name}.{title}", depth + 1
            )
    elif kind in _UNREAD:
        yield name, _UNREAD[kind], False


def _load(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {name: item for name, item in loadmat(io.BytesIO(data)).items() if not name.startswith("__")}


def read(file: File) -> Content:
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
    if data.startswith(b"MATLAB 7.3") or data[124:128] in _HDF5_VERSIONS:
        raise ReadError("it is a MAT-file of version 7.3; save it with save(..., '-v7').")
    order = "<" if data[126:128] == b"IM" else ">"
    kept = [data[:128]]
    texts = dict[str, str]()
    unread = dict[str, str]()
    for kind, body in _elements(data[128:], order, padded=False):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, limit + 1)
            if len(unpacked) > limit:
                raise ReadError(f"it unpacks to more than the limit of {file.limit >> 20} MiB.")
            limit -= len(unpacked)
            kind, body = next(_elements(unpacked, order, padded=False))
        for name, value, readable in _variables(body, order, None) if kind == _MATRIX else ():
            if isinstance(value, bytes):
                kept.append(value)
            else:
                (texts if readable else unread)[name] = value
    return pick((_load(b"".join(kept)) if len(kept) > 1 else {}) | texts, file.key, unread)
