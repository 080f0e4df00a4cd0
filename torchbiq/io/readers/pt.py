"""What `torch.save` writes, if that is plain tensors."""

import pickle
import warnings

import torch
from torch import Tensor

from torchbiq.io.content import Content, File
from torchbiq.io.limits import ReadError, require_array_size
from torchbiq.io.readers.arrays import member_names, open_archive, pick


def recognises(file: File) -> bool:
    pickled = file.head[:1] == b"\x80" and file.head[1:2] in b"\x02\x03\x04\x05"
    return pickled or any(name.endswith("data.pkl") for name in member_names(file))


def read(file: File) -> Content:
    stream = file.seekable()
    if file.head.startswith(b"PK"):
        open_archive(stream, file.limit)
    stream.seek(0)
    try:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants():
            warnings.simplefilter("ignore")
            saved = torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ReadError("it holds more than plain tensors, and other objects are never unpickled.") from None
    items = {str(name): item for name, item in saved.items()} if isinstance(saved, dict) else {}
    content = Content(saved) if isinstance(saved, Tensor) else pick(items, file.key)
    if content.data.layout == torch.strided:  # a view may be far larger than its file
        require_array_size(content.data.shape, content.data.element_size(), file.limit)
    content.data = content.data.detach()
    return content
