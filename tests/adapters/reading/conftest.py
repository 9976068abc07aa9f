import pytest

from asyncdfo.adapters._reading.found import STDOUT
from asyncdfo.adapters._reading.outputs import Output


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("output")

    def read(text, decimal=None, thousands=None, **spec):
        (folder / STDOUT).write_bytes(text if isinstance(text, bytes) else text.encode())
        return Output.stated("cost", spec).read(folder, decimal, thousands)[0]

    return read
