"""Opens a file and hands it to the reader of its format."""

import contextlib
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from torchbiq.io import limits
from torchbiq.io.content import Content, File, everything
from torchbiq.io.limits import MissingFileError, ReadError
from torchbiq.io.options import Options
from torchbiq.io.readers import FORMATS
from torchbiq.io.readers.tables import samples

_LONGEST_CAUSE = 300  # characters of another library's message
_GZIP_MAGIC = b"\x1f\x8b"


def in_file(path: Path, problem: str) -> str:
    separator = ", " if problem.startswith("line ") else ": "
    return f"{path}{separator}{problem}"


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a ReadError that names it."""
    try:
        yield
    except ReadError as error:
        raise ReadError(in_file(path, str(error))) from None
    except FileNotFoundError:
        raise MissingFileError(f"{path}: there is no such file.") from None
    except Exception as error:
        # Damaged archives and arrays make their libraries raise errors of a dozen unrelated types.
        of_system = getattr(error, "strerror", None)
        first_line = str(error).split("\n")[0][:_LONGEST_CAUSE]
        cause = of_system or first_line or type(error).__name__
        if of_system or isinstance(error, ValueError | TypeError):
            raise ReadError(f"{path}: {cause}") from error
        raise ReadError(f"{path}: it is damaged or cut off ({cause}).") from error


def _holds_flat_rows(file: File, name: str) -> bool:
    """Whether the options say that a text which looks like this format is only a table of numbers."""
    if file.options.shape is None:
        return file.options.wants_flat_rows and name == "matrix"
    if name == "tns":  # rows of whole numbers look like its entries
        return not (file.format_is_named or ".tns" in file.suffixes or file.text.lstrip()[:1].isalpha())
    return name in ("csv", "msat", "entries", "matrix")


def read_content(path: Path, key: str | None, format: str | None, options: Options) -> Content:
    """The content of a file, by the named reader or by the first whose signature it bears."""
    with path.open("rb") as opened:
        stream: IO[bytes] = opened if opened.seekable() else io.BytesIO(everything(opened, limits.MAX_TEXT_BYTES))
        size = stream.seek(0, io.SEEK_END)
        stream.seek(0)
        if stream.read(2) == _GZIP_MAGIC:
            stream.seek(0)
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=stream))
        suffixes = [suffix.lower() for suffix in path.suffixes]
        file = File(stream, size, suffixes, key, format is not None, options)
        recognised = (name for name, reader in FORMATS.items() if reader.recognises(file))
        name = format or next(recognised)
        if name == "matrix" and options.wants_flat_rows and re.match(r"\s*\[\s*\[", file.text):
            name = "json"
        if _holds_flat_rows(file, name):
            content = samples.read_rows(file.text, options)
        elif format is None:
            content = FORMATS[name].read(file)
        else:
            content = FORMATS[name].read(file)
            with contextlib.suppress(ReadError):
                guess = next(recognised)
                if guess != format:
                    file.notes.append(f"read it as {format}, by the option, though it looks like {guess}")
    content.notes[:0] = file.notes
    return content
