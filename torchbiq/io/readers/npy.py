"""NumPy's .npy."""

from torchbiq._arrays import numeric_tensor
from torchbiq.io.content import Content, File
from torchbiq.io.readers.arrays import read_npy


def recognises(file: File) -> bool:
    return file.head.startswith(b"\x93NUMPY")


def read(file: File) -> Content:
    return Content(numeric_tensor(read_npy(file.rewound(), file.limit), "the array"))
