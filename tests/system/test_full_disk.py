import os
import subprocess

import pytest

from tests.support.cli import capbit
from tests.support.live import status, wait_for_grants, write_agent, write_site


@pytest.fixture
def small_disk(tmp_path):
    if os.geteuid() != 0:
        pytest.skip("mounting a small disk needs root")
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk):
    with pytest.raises(OSError, match="No space"):
        (disk / "filler").write_bytes(bytes(2**20))


def test_joins_and_changes_are_still_stored_once_the_disk_is_full(
    small_disk, tmp_path, broker, start
):
    site = write_site(tmp_path, broker.url, f'state = "{small_disk}/roster.json"')
    control = start("control", site)
    start("agent", write_agent(tmp_path, broker.url, "a"))
    wait_for_grants(broker.url, a=60)
    fill(small_disk)
    late = start("agent", write_agent(tmp_path, broker.url, "b", "min = { link = 10 }"))
    changed = capbit("set", "link=30", "-c", site)
    assert (changed.returncode, changed.stderr) == (0, "")
    wait_for_grants(broker.url, a=15, b=15)
    control.kill()
    late.kill()
    start("control", site)
    wait_for_grants(broker.url, a=20)


def test_with_no_room_for_a_roster_nobody_is_admitted_until_there_is(
    small_disk, tmp_path, broker, start
):
    fill(small_disk)
    start("control", write_site(tmp_path, broker.url, f'state = "{small_disk}/roster.json"'))
    start("agent", write_agent(tmp_path, broker.url, "a")).wait_for("cannot store its roster")
    assert status(broker.url).resources[0].peak_granted == 0
    (small_disk / "filler").unlink()
    wait_for_grants(broker.url, a=60)
