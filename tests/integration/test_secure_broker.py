"""What the broker of `capbit init` lets each login do. Every refusal has an allowed twin."""

import contextlib
import secrets
from dataclasses import replace

import psutil
import pytest

from capbit.console import Console
from capbit.demo.local_broker import free_port
from capbit_common.broker import Address
from capbit_common.config import load_connection
from capbit_common.errors import BrokerError
from capbit_common.limits import MAX_STATUS_BYTES
from capbit_common.link import Link
from capbit_common.loop import Loop
from capbit_common.operator_messages import Command
from capbit_common.topics import Topics
from capbit_common.wire import encode
from tests.support.cli import capbit
from tests.support.secure_site import SecureSite
from tests.support.waiting import eventually

TOPICS = Topics("café 1")
METER = '[resources.uplink.meter]\ntopic = "tele/mains"\nfallback = "20 Mbps"\n'
EVERYONE = {"control", "operator", "door", "voilà b", "mains"}
#: For each topic, who may write it and who may read it.
RIGHTS = {
    TOPICS.report("door"): ({"door"}, {"control", "operator"}),
    TOPICS.report("voilà b"): ({"voilà b"}, {"control", "operator"}),
    TOPICS.request("door"): ({"door"}, {"control", "operator"}),
    TOPICS.reply("door"): ({"control"}, {"door"}),
    TOPICS.change("door"): ({"door", "operator"}, {"door"}),
    TOPICS.signal: ({"control"}, EVERYONE),
    TOPICS.terms: ({"control"}, EVERYONE),
    TOPICS.capacity("uplink"): ({"control"}, EVERYONE),
    TOPICS.claim: ({"control"}, {"control"}),
    TOPICS.command: ({"operator"}, {"control"}),
    TOPICS.query: ({"operator"}, {"control"}),
    TOPICS.status: ({"control"}, {"operator"}),
    TOPICS.totals: ({"control"}, {"operator"}),
    TOPICS.outcome: ({"control"}, {"operator"}),
    "tele/mains": ({"mains"}, {"control", "mains"}),
    "motion/door": ({"mains"}, {"door", "mains"}),
    Topics("elsewhere").report("door"): (set(), set()),
}


class Party:
    """A login that listens to everything that the broker lets it hear."""

    def __init__(self, loop, broker):
        self.loop, self.heard, self.user = loop, [], broker.username
        self.link = Link(loop, broker, ["#"], lambda *m: self.heard.append(m[:2]), patient=False)
        self.wait(lambda: self.link.ready)

    def wait(self, condition):
        self.loop.run(30, until=condition)
        assert condition()

    def echo(self):
        """Once this is back, so is all that the broker passed on before it."""
        message = (TOPICS.change(self.user), secrets.token_hex(8).encode())
        self.link.publish(*message)
        self.wait(lambda: message in self.heard)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    websockets = free_port()
    options = ("--site", "café 1", "--client-certificates", "--websockets-port", websockets)
    with SecureSite(tmp_path_factory.mktemp("secure site"), *options) as site:
        site.file.write_text(site.file.read_text() + METER)
        site.addresses = {
            "mqtts": (Address("localhost", site.port, "mqtts"),),
            "wss": (Address("localhost", websockets, "wss"),),
        }
        site.files = {
            "control": site.file,
            "operator": site.operator,
            "door": site.enroll("door", "--read", "motion/+"),
            "voilà b": site.enroll("voilà b"),
            "mains": site.enroll("mains", "--write", "tele/mains"),
        }
        site.start()
        site.change("enroll", "mains", "--write", "motion/#")
        yield site


@pytest.fixture
def connect(site):
    loop, parties = Loop(), []

    def connect(file, scheme="mqtts", **changes):
        broker = load_connection(file, environ={}).broker
        changes = {"addresses": site.addresses[scheme], **changes}
        parties.append(Party(loop, replace(broker, **changes)))
        return parties[-1]

    yield connect
    for party in parties:
        party.link.close()


@pytest.mark.parametrize("mqtt5", [False, True])
@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
def test_each_login_writes_and_reads_only_its_own_topics(site, connect, scheme, mqtt5):
    parties = {name: connect(file, scheme, mqtt5=mqtt5) for name, file in site.files.items()}
    for name, party in parties.items():
        for topic in RIGHTS:
            party.link.publish(topic, name.encode())
        party.echo()
    for party in parties.values():
        party.echo()
    passed = {
        (topic, payload.decode(), reader)
        for reader, party in parties.items()
        for topic, payload in party.heard
        if payload.decode() in parties
    }
    assert passed == {
        (topic, writer, reader)
        for topic, (writers, readers) in RIGHTS.items()
        for writer in writers
        for reader in readers
    }


@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
def test_a_page_of_status_passes_but_a_larger_message_does_not(site, connect, scheme):
    control, operator = connect(site.file, scheme), connect(site.operator)
    control.link.publish(TOPICS.status, bytes(MAX_STATUS_BYTES))
    operator.wait(lambda: operator.heard)
    control.link.publish(TOPICS.status, bytes(MAX_STATUS_BYTES + 1))
    control.echo()
    operator.echo()
    sizes = [len(payload) for topic, payload in operator.heard if topic == TOPICS.status]
    assert sizes == [MAX_STATUS_BYTES]


@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"username": None, "password": None}, "wants a login"),
        ({"password": "mistyped"}, "refused the login of 'door'"),
        ({"username": "voilà b"}, "refused the login of 'voilà b'"),
        ({"cert_file": None, "key_file": None}, "client certificate"),
        ({"ca_file": None}, "cannot verify the broker.*set ca_file"),
    ],
    ids=["anonymous", "wrong password", "another's name", "no certificate", "unknown CA"],
)
def test_only_a_whole_login_connects(site, connect, scheme, changes, message):
    connect(site.files["door"], scheme).echo()
    with pytest.raises(BrokerError, match=message):
        connect(site.files["door"], scheme, **changes)


def test_another_sites_ca_and_certificates_are_refused(site, connect, tmp_path):
    other = SecureSite(tmp_path, "--site", "café 1", "--client-certificates").folder
    connect(site.operator).echo()
    with pytest.raises(BrokerError, match=r"cannot verify the broker.*this site's ca\.crt"):
        connect(site.operator, ca_file=other / "ca.crt")
    pair = {"cert_file": other / "operator/client.crt", "key_file": other / "operator/client.key"}
    for scheme in site.addresses:
        with pytest.raises(BrokerError, match="client certificate"):
            connect(site.operator, scheme, **pair)


def test_a_host_name_that_the_certificate_lacks_is_refused(site, connect):
    connect(site.operator, addresses=(Address("127.0.0.1", site.port, "mqtts"),)).echo()
    # The same address, spelt so that it counts as a name.
    result = capbit("status", "-c", site.operator, "--broker", f"mqtts://127.1:{site.port}")
    assert result.returncode == 1
    assert "mismatch" in result.stderr and "name or address that its certificate" in result.stderr


@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
def test_a_revoked_device_is_out_at_once_and_for_good(site, connect, scheme):
    name = f"lost-{scheme}"
    file = site.enroll(name)
    old = load_connection(file, environ={}).broker
    lost, bystander = connect(file, scheme), connect(site.files["door"], scheme)
    lost.echo()

    assert f"--agent {name} --forget" in site.change("revoke", name)
    lost.wait(lambda: "revoked" in (lost.link.problem or ""))
    assert not lost.link.ready
    bystander.echo()
    with pytest.raises(BrokerError, match="not authorized"):
        connect(file, scheme, username=None, password=None)  # its certificate alone

    (site.folder / f"{name}.tar").unlink()
    connect(site.enroll(name), scheme).echo()
    with pytest.raises(BrokerError, match="revoked"):
        connect(file, scheme, password=old.password)


def test_agents_get_their_shares_and_no_secret_shows(site, start, connect):
    control = start("control", site.file)
    over_websockets = {"CAPBIT_BROKER": str(site.addresses["wss"][0]), "CAPBIT_MQTT_VERSION": "5"}
    services = [
        control,
        start("agent", site.files["door"]),
        start("agent", site.files["voilà b"], env={"CAPBIT_WEIGHT": "3", **over_websockets}),
    ]
    with contextlib.closing(Console(Loop(), load_connection(site.operator, environ={}))) as console:
        control.wait_for("joined")

        def grants():
            return {agent.name: agent.grant[0] for agent in console.status().agents}

        shares = pytest.approx({"door": 5, "voilà b": 15}, rel=0.05)
        eventually(lambda: grants() == shares, 60, describe=grants)

    door = connect(site.files["door"])
    door.link.publish(TOPICS.command, encode(Command(capacity={"uplink": 1.0})))
    door.echo()
    assert site.state()["resources"]["uplink"]["capacity"] == 20
    site.run("set", "uplink=8Mbps", "-c", site.operator)
    assert site.state()["resources"]["uplink"]["capacity"] == 8

    processes = [psutil.Process(service.process.pid) for service in (site, *services)]
    shown = [site.output, site.log(), *(service.log() for service in services)]
    shown += [" ".join(process.cmdline()) for process in processes]
    shown += [file.read_text() for file in site.folder.glob("**/*.toml")]
    hidden = [file.read_text().strip() for file in site.folder.glob("*/password")]
    hidden += [file.read_text().splitlines()[1] for file in site.folder.glob("**/*.key")]
    assert len(hidden) >= 2 * len(EVERYONE)

    def leaks(texts):
        return any(secret in text for secret in hidden for text in texts)

    assert not leaks(shown)
    assert leaks([(site.folder / "door.tar").read_text()])
