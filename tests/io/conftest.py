import pytest

import torchbiq as tb


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="input", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tb.io.read(tmp_path / name, **options)

    return write_and_read
