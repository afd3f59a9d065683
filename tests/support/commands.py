"""Commands that need no process of their own."""

import json
import shlex
from dataclasses import dataclass

from tddnc.cli import main


@dataclass
class Printed:
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line, parse_constant=_refuse) for line in self.out.splitlines()]


def run(capsys, line, status=0):
    found = main.run(shlex.split(line))
    printed = Printed(*capsys.readouterr())
    assert found == status, printed.err
    return printed


def refusal(capsys, line, status=2):
    """The one line with which a command fails."""
    printed = run(capsys, line, status)
    assert printed.out == ""
    (message,) = printed.err.splitlines()
    return message


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
