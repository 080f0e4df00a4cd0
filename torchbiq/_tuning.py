"""The tuned numbers that the torch solvers share with the C++ kernels.

Each stands once, with its reason, in `native/src/tuning.h`. Every install carries that file, compiled or not.
"""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

_HEADER = Path(__file__).parent / "native" / "src" / "tuning.h"
_DEFINITION = re.compile(r"^constexpr (?:int|double) k(\w+) = ([^;]+);", re.MULTILINE)
_BETWEEN_WORDS = re.compile(r"(?<=.)(?=[A-Z])")


def _read_header() -> SimpleNamespace:
    numbers = {}
    for name, literal in _DEFINITION.findall(_HEADER.read_text(encoding="utf-8")):
        python_name = _BETWEEN_WORDS.sub("_", name).upper()
        numbers[python_name] = ast.literal_eval(literal)
    return SimpleNamespace(**numbers)


#: `tuning.SMALL_MAX_STEP` is the header's `kSmallMaxStep`.
tuning = _read_header()
