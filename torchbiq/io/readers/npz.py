"""NumPy's .npz."""

from torchbiq.io.content import Content, File
from torchbiq.io.limits import ReadError
from torchbiq.io.readers.arrays import npz_arrays, open_archive, pick


def recognises(file: File) -> bool:
    return file.head.startswith(b"PK\x03\x04")


def read(file: File) -> Content:
    archive = open_archive(file.seekable(), file.limit)
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise ReadError("it is a document, or a spreadsheet other than .xlsx; save the sheet as .xlsx or CSV.")
    return pick(npz_arrays(archive, file.limit), file.key)
