"""The files that `capbit init` and `enroll` write, and what the commands refuse."""

import os
import pwd
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
from cryptography.hazmat.primitives import serialization

from capbit.secure.acl import CONTROL_USER, OPERATOR_USER, outside_topic
from capbit.secure.new_site import broker_hosts
from capbit_common.topics import is_name
from tests.support.cli import capbit
from tests.support.secure_site import SecureSite
from tests.support.waiting import eventually


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    site = SecureSite(tmp_path_factory.mktemp("site"), "--client-certificates")
    site.enroll("door")
    return site.folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "site")


def test_no_flags_are_needed_and_secrets_are_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        assert "capbit enroll cam-01" in capbit("init", cwd=tmp_path).stdout
        assert capbit("enroll", "cam-01", cwd=tmp_path).returncode == 0
    finally:
        os.umask(before)
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in contents(tmp_path)}
    assert {"cam-01.tar", "ca.key", "server.key", "password", "passwords"} <= modes.keys()
    assert {name: mode for name, mode in modes.items() if mode != 0o600} == dict.fromkeys(
        ("site.toml", "operator.toml", "mosquitto.conf", "ca.crt"), 0o644
    )


def test_the_examples_in_a_bundle_are_valid(folder):
    file = folder / "door/agent.toml"
    text = file.read_text().replace("weight = 1\n", "")
    for key in ("cost", "min", "max"):
        assert f"# {key} = " in text
        text = text.replace(f"# {key} = ", f"{key} = ")
    file.write_text(text)
    assert capbit("check", file).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init"], "never overwritten"),
        (["init", "new", "--site", "a/b"], "--site: "),
        (["init", "new", "--websockets-port", "8883"], "choose another"),
        (["enroll", "door"], "already enrolled"),
        (["enroll", CONTROL_USER], "cannot be a name"),
        (["enroll", "yard", "--read", "#"], "overlaps capbit/"),
        (["enroll", "yard", "--out", "site.toml"], "already there"),
        (["enroll", "yard", "--dir", "door"], "holds no site"),
        (["revoke", "dor"], 'did you mean "door"'),
    ],
)
def test_a_wrong_command_says_why_and_changes_nothing(folder, arguments, message):
    before = contents(folder)
    result = capbit(*arguments, cwd=folder)
    assert (result.returncode, contents(folder)) == (2, before)
    assert message in result.stderr


def test_no_agent_can_be_named_like_the_control_unit_or_an_operator():
    assert is_name("control") and not is_name(CONTROL_USER) and not is_name(OPERATOR_USER)


@pytest.mark.parametrize(
    "topic", ["capbit/city/signal", "capbit", "+/city/set", "$SYS/#", "a/#/b", "a+", "", "a\nb"]
)
def test_an_extra_topic_is_one_filter_outside_the_prefix(topic):
    assert outside_topic("capbits/+/état/#") == "capbits/+/état/#"
    with pytest.raises(ValueError, match="; "):
        outside_topic(topic)


@pytest.mark.parametrize("host", ["mqtts://hub", "hub:8883", "0.0.0.0", "a b", "", "1.2.3.999"])
def test_a_host_is_a_name_or_an_address(host):
    assert broker_hosts(["Hub.local.", "[::1]", "café"]) == ["hub.local", "::1", "xn--caf-dma"]
    with pytest.raises(ValueError, match=r"hub\.local"):
        broker_hosts([host])


@pytest.mark.parametrize("unix_time", [1, 4_000_000_000])
def test_certificates_pass_strict_checks_at_any_date_and_only_for_their_role(folder, unix_time):
    def passes(purpose, file):
        options = ["-x509_strict", "-attime", str(unix_time), "-purpose", purpose]
        command = ["openssl", "verify", *options, "-CAfile", "ca.crt", file]
        return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0

    assert passes("sslserver", "broker/server.crt") and passes("sslclient", "door/client.crt")
    assert not passes("sslserver", "door/client.crt")


def test_a_key_with_a_passphrase_is_explained(folder):
    file = folder / "operator/client.key"
    locked = serialization.load_pem_private_key(file.read_bytes(), None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"sesame"),
    )
    file.write_bytes(locked)
    result = capbit("status", "-c", folder / "operator.toml")
    assert result.returncode == 2 and "has a passphrase" in result.stderr


def test_revoke_works_with_a_broken_site_file_and_spares_a_stale_pid(folder):
    (folder / "site.toml").write_text("not toml")
    passwords = folder / "broker/passwords"
    assert "door:" in passwords.read_text()
    waiting = [sys.executable, "-cinput()", "-c", folder / "mosquitto.conf"]
    with subprocess.Popen(waiting, stdin=subprocess.PIPE) as stranger:
        (folder / "broker/mosquitto.pid").write_text(str(stranger.pid))
        said = capbit("revoke", "door", cwd=folder).stdout
        stranger.terminate()
        assert stranger.wait() == -signal.SIGTERM
    assert "SIGHUP" in said and "door:" not in passwords.read_text()


def test_another_sites_mosquitto_is_not_taken_for_ours(folder, tmp_path):
    with SecureSite(tmp_path / "other").start() as other:
        (folder / "broker/mosquitto.pid").write_text(str(other.process.pid))
        assert "Found no running Mosquitto" in capbit("revoke", "door", cwd=folder).stdout
        assert "Told Mosquitto" in other.change("enroll", "yard", "--out", tmp_path / "yard.tar")


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to act as other users")
@pytest.mark.parametrize(
    ("owner", "starter", "runs_as"),
    [("root", "root", "mosquitto"), ("nobody", "root", "nobody"), ("nobody", "nobody", "nobody")],
)
def test_mosquitto_runs_and_reloads_without_privileges(start, owner, starter, runs_as):
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to others
        folder = Path(name)
        folder.chmod(0o755)
        os.chown(folder, pwd.getpwnam(owner).pw_uid, -1)
        with SecureSite(folder).start(user=starter) as site:
            assert psutil.Process(site.process.pid).username() == runs_as
            start("agent", site.enroll("door"))
            eventually(lambda: "u'door'" in site.log(), describe=site.log)
