from functools import partial
from random import Random

import pytest
from support.loopback import loop_factory, run_on


@pytest.fixture(params=["asyncio", "uvloop"])
def on_each_loop(request):
    """Decorates a coroutine function, and runs it at once."""
    return partial(run_on, loop_factory(request.param))


@pytest.fixture
def make_file(tmp_path):
    def make(size_bytes, name="log.bin"):
        path = tmp_path / "source" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(Random(size_bytes).randbytes(size_bytes))
        return path

    return make


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
