"""A standby, a reload and a restarted agent, judged by what the devices were set to."""

import contextlib
import signal
import time

import pytest

from tests.support.cli import capbit
from tests.support.live import status, wait_for_grants, write_agent, write_site
from tests.support.relay import Relay
from tests.support.waiting import eventually

LEASE_S = 6


class Site:
    """Devices a and b have 20 and 40 of 60 Mbps."""

    def __init__(self, folder, broker, tap, start, cable):
        self.cable = cable
        self.folder, self.url, self.tap, self.start = folder, broker.url, tap, start
        self.file = write_site(folder, broker.url)
        self.file.write_text(self.file.read_text().replace('"3 s"', str(LEASE_S)))
        self.control = start("control", self.file, env={"CAPBIT_BROKER": cable.url})
        self.agent("a", 1)
        self.agent("b", 2)
        self.wait_for(a=20, b=40)

    def agent(self, name, weight, low=1, timeout_s=1):
        keys = (
            f'weight = {weight}\nmin = {{ link = "{low} Mbps" }}\n'
            f'actuators.link = {{ topic = "set/{name}", unit = "Mbps", timeout = {timeout_s} }}'
        )
        return self.start("agent", write_agent(self.folder, self.url, name, keys))

    def settings(self, name):
        return [float(value) for value in self.tap.on(f"set/{name}")]

    def wait_for(self, **shares):
        eventually(
            lambda: all(
                self.settings(n)[-1:] == [pytest.approx(x, rel=0.011)] for n, x in shares.items()
            ),
            60,
            describe=lambda: f"{self.settings('a')} {self.settings('b')} {self.control.log()}",
        )

    def set(self, *arguments):
        assert capbit("set", *arguments, "-c", self.file).returncode == 0

    def standby(self):
        standby = self.start("control", self.file, "--standby")
        eventually(lambda: self.ready_standbys() == 1, describe=standby.log)
        return standby

    def ready_standbys(self):
        now = status(self.url)
        return sum(each.problem is None for each in (now and now.standbys) or ())

    def wait_for_an_epoch_after(self, epoch):
        def has_come():
            now = status(self.url)
            return now and now.epoch != epoch and now.phase != "recovering" and now.counted == 2

        eventually(has_come, 60)


@pytest.fixture
def site(tmp_path, broker, tap, start):
    with contextlib.closing(Relay(broker.port)) as cable:
        yield Site(tmp_path, broker, tap, start, cable)


@contextlib.contextmanager
def killed(site):
    site.control.kill()
    yield
    site.start("control", site.file)


@contextlib.contextmanager
def paused_for_three_leases(site):
    site.control.process.send_signal(signal.SIGSTOP)
    wakes_at = time.monotonic() + 3 * LEASE_S
    yield
    eventually(lambda: time.monotonic() > wakes_at)
    site.control.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def cut_off(site):
    site.cable.cut()
    yield
    site.cable.mend()


@pytest.mark.parametrize("blow", [killed, paused_for_three_leases, cut_off])
def test_a_standby_takes_over_unfelt_with_what_was_set_live_and_a_dead_agents_min(site, blow):
    site.standby()
    dead = site.agent("c", 1, low=5)
    site.wait_for(a=15, b=30, c=15)
    dead.kill()
    site.set("link=45Mbps")
    site.set("--agent", "a", "--cap", "link=10Mbps")
    site.wait_for(a=10, b=30)
    epoch = status(site.url).epoch
    site.tap.messages.clear()
    with blow(site):
        site.wait_for_an_epoch_after(epoch)
    eventually(lambda: site.ready_standbys() == 1, describe=site.control.log)
    wait_for_grants(site.url, a=10, b=30)
    assert all(x == pytest.approx(10, rel=0.011) for x in site.settings("a"))
    assert all(x == pytest.approx(30, rel=0.011) for x in site.settings("b"))
    site.set("link=20Mbps")
    site.wait_for(a=5, b=10)


def test_a_standby_whose_file_differs_says_so(site):
    other = site.folder / "other.toml"
    other.write_text(site.file.read_text().replace("60 Mbps", "90 Mbps"))
    site.start("control", other, "--standby")
    eventually(lambda: any("differs" in text for text in status(site.url).warnings))


def test_a_reload_sets_only_the_devices_whose_share_changes(site):
    text, epoch = site.file.read_text(), status(site.url).epoch
    limit = '[resources.link.limits.radio]\ncapacity = "{} Mbps"\nagents = ["a"]\n'
    site.tap.messages.clear()
    site.file.write_text(text.replace("capacity", "capacty"))
    site.control.process.send_signal(signal.SIGHUP)
    site.control.wait_for('did you mean "capacity"')
    site.file.write_text(text + limit.format(30))
    site.control.process.send_signal(signal.SIGHUP)
    site.wait_for_an_epoch_after(epoch)
    wait_for_grants(site.url, a=20, b=40)
    assert all(x == pytest.approx(20, rel=0.011) for x in site.settings("a"))
    assert all(x == pytest.approx(40, rel=0.011) for x in site.settings("b"))
    site.file.write_text(text + limit.format(5))
    site.control.process.send_signal(signal.SIGHUP)
    site.wait_for(a=5, b=55)


def test_a_killed_agent_is_admitted_again_before_its_old_lease_has_ended(site):
    slow = {"name": "c", "weight": 3, "timeout_s": 60}  # so its old lease outlasts this test
    first = site.agent(**slow)
    site.wait_for(a=10, b=20, c=30)
    first.kill()
    starts = site.settings("c").count(1)  # each run begins at its `min`
    again = site.agent(**slow)
    site.control.wait_for("c was restarted", 60)
    eventually(lambda: site.settings("c").count(1) > starts)
    site.wait_for(c=30)
    assert "in use" not in again.log()


def test_a_true_duplicate_is_still_refused(site):
    site.start("agent", write_agent(site.folder, site.url, "a")).wait_for("in use")


def test_one_join_sets_each_device_at_most_twice_and_without_a_dip(site):
    site.tap.messages.clear()
    site.agent("c", 3)
    site.wait_for(a=10, b=20, c=30)
    wait_for_grants(site.url, a=10, b=20, c=30)
    for name, share in (("a", 10), ("b", 20)):
        assert min(site.settings(name)) >= 0.95 * share
        assert len({round(x, 2) for x in site.settings(name)}) <= 2
