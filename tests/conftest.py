import pytest
from support.processes import Processes


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory, monkeypatch):
    """Keeps each test's records of unfinished transfers away from the user's and from other tests'."""
    folder = tmp_path_factory.mktemp("state")
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    return folder


@pytest.fixture
def processes(tmp_path, tmp_path_factory):
    """Runs real processes in `tmp_path`, and ends those that outlive the test."""
    with Processes(tmp_path, logs=tmp_path_factory.mktemp("logs")) as running:
        yield running
