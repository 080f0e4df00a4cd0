"""Files in and out: `read` takes the files people have, and certificates are saved and loaded."""

from torchbiq.io.limits import ReadError
from torchbiq.io.saving import load_certificate, save_certificate
from torchbiq.io.source import Source, read

__all__ = ["ReadError", "Source", "load_certificate", "read", "save_certificate"]
