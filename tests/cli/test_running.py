import asyncio
import signal
import sys

import pytest

from tddnc import UsageError
from tddnc.cli import running


@pytest.fixture(params=["asyncio", "uvloop"])
def loop_name(request, monkeypatch):
    pytest.importorskip(request.param)
    monkeypatch.setenv("TDDNC_LOOP", request.param)
    return request.param


def test_the_named_loop_runs(loop_name):
    async def package():
        return type(asyncio.get_running_loop()).__module__.partition(".")[0]

    assert running.run(package()) == running.loop_name() == loop_name


def test_an_unknown_loop_is_refused(monkeypatch):
    monkeypatch.setenv("TDDNC_LOOP", "trio")
    with pytest.raises(UsageError, match="TDDNC_LOOP"):
        running.run(asyncio.sleep(0))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, running.Terminated)]
)
def test_a_signal_lets_the_command_clean_up(loop_name, number, error):
    cleaned = []

    async def command():
        try:
            signal.raise_signal(number)
            await asyncio.sleep(10)
        finally:
            await asyncio.sleep(0)
            cleaned.append(True)

    handler = signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt) as caught:
        running.run(command())
    assert caught.type is error
    assert cleaned
    assert signal.getsignal(number) is handler
