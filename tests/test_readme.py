"""The README's commands and code, run as its reader would run them, and the links of the whole manual."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
from support.processes import free_port, random_file, same_bytes, wait_until

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def examples(language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE | re.DOTALL)


def commands(example):
    return [shlex.split(line, comments=True) for line in example.splitlines()]


def test_the_first_two_commands_end_in_the_demo_and_in_the_tests():
    endings = []
    for command in commands(examples("sh")[0]):
        steps = subprocess.check_output([*command, "--dry-run", "--no-print-directory"], cwd=ROOT, text=True)
        endings.append(steps.splitlines()[-1].split()[:3])
    assert endings == [[".venv/bin/tddnc", "demo"], [".venv/bin/python", "-m", "pytest"]]


@pytest.mark.parametrize("example", examples("sh")[1:], ids=["plain", "with a key"])
def test_the_commands_move_what_they_name(example, processes, tmp_path):
    (tmp_path / "logs").mkdir()
    random_file(tmp_path / "photo.jpg", 20_000)
    random_file(tmp_path / "logs" / "monday", 100)
    port = ["--port", free_port()]
    for _, name, *arguments in commands(example):
        if name == "keygen":
            (tmp_path / arguments[-1]).write_text(processes.run(name).stdout)
        elif name == "recv":
            receiver = processes.start(name, *arguments, *port)
            wait_until(lambda receiver=receiver: "Listening" in receiver.stdout, "the receiver")
        else:
            processes.run(name, *arguments, *port)
    sent = "photo.jpg" if "photo.jpg" in example else "logs/monday"
    assert same_bytes(tmp_path / sent, tmp_path / "inbox" / sent)


def test_the_code_prints_what_it_says(processes):
    (code,) = examples("python")
    assert processes.python("-c", code).wait().stdout.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], path
