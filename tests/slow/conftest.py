"""An arm64 Debian tree that runs here under qemu-user."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

BINFMT = Path("/proc/sys/fs/binfmt_misc")
QEMU_RULE = Path("/usr/lib/binfmt.d/qemu-aarch64.conf")
EMULATION = {
    # A Raspberry Pi 4's. qemu's default signs pointers, which is very slow to emulate.
    "QEMU_CPU": "cortex-a72",
    # Compiling all of numpy would take minutes. pip reads this backwards: 0 turns compiling off.
    "PIP_NO_COMPILE": "0",
}
CA_BUNDLE = "etc/ssl/certs/ca-certificates.crt"
PACKAGES = "base-files,base-passwd,bash,coreutils,dash,grep,libc-bin,passwd,python3-venv,tar"


@pytest.fixture(scope="session")
def emulator():
    """Lets the kernel run arm64 programs, and afterwards leaves it as it was."""
    if os.geteuid() != 0 or not shutil.which("mmdebstrap") or not QEMU_RULE.exists():
        pytest.skip("needs root, mmdebstrap and qemu-user-static")
    with contextlib.ExitStack() as undo:
        if not (BINFMT / "register").exists():
            subprocess.run(["mount", "-t", "binfmt_misc", "binfmt_misc", BINFMT], check=True)
            undo.callback(subprocess.run, ["umount", BINFMT], check=True)
        if not (entry := BINFMT / "qemu-aarch64").exists():
            (BINFMT / "register").write_text(QEMU_RULE.read_text().strip().splitlines()[-1])
            undo.callback(entry.write_text, "-1")
        yield


@pytest.fixture
def arm64_tree(emulator, tmp_path):
    """Debian 13 with Python. Packages are only unpacked: their scripts take minutes under qemu."""
    tree = tmp_path / "tree"
    options = ["--arch=arm64", "--variant=extract", f"--include={PACKAGES}", "--skip=check/qemu"]
    subprocess.run(["mmdebstrap", "--quiet", *options, "trixie", tree], check=True)
    for name in ("passwd", "group"):
        shutil.copy(tree / f"usr/share/base-passwd/{name}.master", tree / "etc" / name)
    # pip does not start without the bundle that the script of ca-certificates would have made.
    shutil.copy(f"/{CA_BUNDLE}", tree / CA_BUNDLE)
    (tree / "etc/hosts").write_text("127.0.0.1 localhost\n")
    yield tree
    shutil.rmtree(tree)
