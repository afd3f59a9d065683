"""The testbed, as far as it can be checked without a Docker engine. TDDNC_TESTBED=1 also runs it."""

import importlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tddnc import LocalError, UsageError
from tddnc.protocol.trace import TraceEvent

NETEM = Path(__file__).parent.parent / "netem"
PROFILES = ["geo", "storm", "acoustic", "hf", "moon"]
ADDRESSES = "192.0.2.1", "192.0.2.2", "02:00:00:00:00:02"

pytestmark = pytest.mark.skipif(sys.platform == "win32" or not NETEM.exists(), reason="needs a checkout and a shell")


@pytest.fixture
def netem(monkeypatch):
    monkeypatch.syspath_prepend(NETEM)
    names = [path.stem for path in NETEM.glob("*.py")]
    yield SimpleNamespace(**{name: importlib.import_module(name) for name in names})
    for name in names:
        del sys.modules[name]


def run_script(*arguments, **environment):
    command = [shutil.which("bash"), NETEM / "run", *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def fake_program(folder, name, script):
    """Returns a PATH on which `name` is this script."""
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="shellcheck is not installed")
def test_the_script_passes_shellcheck():
    subprocess.run(["shellcheck", NETEM / "run"], check=True)


def test_the_compose_file_is_valid_and_grants_only_net_admin():
    if not shutil.which("docker") or subprocess.run(["docker", "compose", "version"], capture_output=True).returncode:
        pytest.skip("docker compose is not installed")
    command = ["docker", "compose", "--file", NETEM / "compose.yaml", "config", "--format", "json"]
    config = json.loads(subprocess.check_output(command, env=os.environ | {"LOSS": "7%"}))
    assert config["networks"]["link"]["internal"]
    assert config["services"].keys() == {"sender", "receiver"}
    for service in config["services"].values():
        assert (service["cap_drop"], service["cap_add"]) == (["ALL"], ["NET_ADMIN"])
        assert service["environment"]["LOSS"] == "7%"


@pytest.mark.skipif(not os.environ.get("TDDNC_TESTBED"), reason="needs Docker and netem: set TDDNC_TESTBED=1 to run it")
@pytest.mark.parametrize("arguments", [["geo"], ["--ping", "geo"]])
def test_the_testbed_passes(arguments):
    result = run_script(*arguments)
    assert result.returncode == 0, result.stdout + result.stderr


def test_compose_passes_on_every_setting():
    passed_on = re.search(r"environment: \[(.*)\]", (NETEM / "compose.yaml").read_text())[1].split(", ")
    assert set(passed_on) == set(re.findall(r'read\("(\w+)"', (NETEM / "settings.py").read_text()))


@pytest.mark.parametrize("verdict", [0, 1])
def test_the_script_exits_with_the_senders_verdict_and_cleans_up(tmp_path, verdict):
    docker = f'echo "$TASK $PROFILE $*" >>"{tmp_path}/calls"; case "$*" in *sender) exit {verdict};; esac'
    assert run_script("--compare", "moon", PATH=fake_program(tmp_path, "docker", docker)).returncode == verdict
    assert re.match(r"compare moon compose .*down --volumes", (tmp_path / "calls").read_text().splitlines()[-1])


@pytest.mark.parametrize(
    ("argument", "status", "advice"),
    [("mars", 2, " ".join(PROFILES)), ("--fast", 2, "--help"), ("geo", 1, "tddnc link")],
)
def test_the_script_explains_why_it_cannot_start(tmp_path, argument, status, advice):
    result = run_script(argument, PATH=fake_program(tmp_path, "docker", "exit 1"))
    assert result.returncode == status
    assert advice in result.stderr


def test_a_kernel_without_netem_is_pointed_to_the_relay(netem, tmp_path, monkeypatch):
    fake_program(tmp_path, "ip", "exit 0")
    tc = 'case "$*" in *netem*) echo "Error: Specified qdisc kind is unknown." >&2; exit 2;; esac'
    monkeypatch.setenv("PATH", fake_program(tmp_path, "tc", tc))
    with pytest.raises(LocalError, match=r"lacks sch_netem.*tddnc link"):
        netem.shaping.shape(netem.settings.load_settings({}), 0.1, *ADDRESSES)


def test_a_batch_of_small_datagrams_meets_the_queue_one_by_one(netem):
    """In a network namespace of its own, where a queue with no room counts what it is offered."""
    own_ip, peer_ip, _ = ADDRESSES
    isolated = ["unshare", "--map-root-user", "--net", "sh", "-ec"]
    station = f"""
        ip link add probe type bridge
        ip link add eth0 up type veth peer name far
        ip link set far up
        ip address add {own_ip}/24 dev eth0
        tc qdisc add dev eth0 root pfifo limit 0
    """
    if not shutil.which("unshare") or subprocess.run([*isolated, station], capture_output=True).returncode:
        pytest.skip("needs ip, tc and the right to make a network namespace")
    send_batch = (
        "import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.setsockopt(socket.IPPROTO_UDP, 103, 14); "
        f"s.sendto(bytes(14 * 50), ('{peer_ip}', 9420))"  # 103 is UDP_SEGMENT
    )
    steps = [station, *netem.shaping.routing_commands(1500, *ADDRESSES), f'"{sys.executable}" -c "{send_batch}"']
    printed = subprocess.check_output([*isolated, "\n".join([*steps, "tc -json -statistics qdisc show dev eth0"])])
    assert json.loads(printed)[0]["drops"] >= 50  # IPv6 adds a few frames of its own


@pytest.mark.parametrize("profile", PROFILES)
def test_ping_notices_loss_in_one_direction_only(netem, profile):
    settings = netem.settings.load_settings({"PROFILE": profile})
    count, _ = netem.ping.plan_pings(settings)
    rtt_s = settings.rtt_s + 2 * 8 * 44 / settings.rate_bps
    for directions in (1, 2):
        answers = round(count * (1 - settings.loss) ** directions)
        assert netem.ping.judge_pings(settings, count, [rtt_s] * answers)[1] == (directions == 2)


@pytest.mark.parametrize("profile", PROFILES)
def test_each_profile_has_room_for_its_delay_and_64_frames(netem, profile):
    settings = netem.settings.load_settings({"PROFILE": profile})
    commands = netem.shaping.netem_commands(settings, settings.loss)
    limit = int(re.search(r"netem limit (\d+) rate", "\n".join(commands))[1])
    assert limit >= settings.rate_bps * settings.rtt_s / 2 / (8 * 60) + 64


def test_the_environment_overrides_a_profile(netem):
    environment = {"PROFILE": "moon", "RATE": "64k", "JITTER": "5ms", "LOSS_BURST": "4", "MTU": "576", "SIZE": ""}
    settings = netem.settings.load_settings(environment)
    assert (settings.size_bytes, settings.ack_loss) == (2_000_000, 0.2)
    assert settings.mtu_bytes == 576
    pace, lose = netem.shaping.netem_commands(settings, 0.2)
    assert pace.endswith("rate 64000bit -14 delay 1300000us 5000us")
    assert lose.endswith("loss gemodel 6.250000% 25.000000% 100% 0%")
    assert netem.settings.load_settings({"PROFILE": "moon", "LOSS_BURST": "none"}).loss_burst is None


@pytest.mark.parametrize(
    ("environment", "cause"),
    [
        ({"RATE": "fast"}, "RATE: 'fast'"),
        ({"SCHEME": "best"}, "auto, paper, window"),
        ({"LOSS_BURST": "long"}, "LOSS_BURST"),
        ({"LOSS": "90%", "LOSS_BURST": "2"}, "runs as short"),
        ({"JITTER": "1s"}, "half of RTT"),
        ({"MTU": "9000"}, "MTU from 68 to 1500"),
    ],
)
def test_a_bad_setting_is_named(netem, environment, cause):
    with pytest.raises(UsageError, match=cause):
        netem.settings.load_settings(environment)


@pytest.mark.parametrize(
    ("answers", "rtt_s", "passed"), [(1620, 0.252, True), (1800, 0.252, False), (1620, 0.27, False), (0, 0.25, False)]
)
def test_ping_must_see_both_directions_loss_and_the_delay(netem, answers, rtt_s, passed):
    assert netem.ping.judge_pings(netem.settings.load_settings({}), 2000, [rtt_s] * answers)[1] == passed


@pytest.mark.parametrize(("heard_s", "overlaps"), [(0.5, 1), (1.5, 0), (2.5, 1), (3.0, 0), (4.0, 0)])
def test_an_overlap_is_an_ack_that_met_a_burst_at_either_end(netem, heard_s, overlaps):
    bursts = [TraceEvent("burst", start_s, start_s + 1, 0, 10, 10) for start_s in (0, 4)]
    ack = TraceEvent("ack", heard_s, heard_s, 0, 0, 0)
    assert netem.contenders.count_overlaps([*bursts, ack], least_rtt_s=2) == overlaps
