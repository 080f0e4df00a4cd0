"""One extreme eigenpair of each tensor, by local search."""

from torchbiq.eigen import _moved

_moved.keep_old_paths()
