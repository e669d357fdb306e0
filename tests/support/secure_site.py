"""A site as `capbit init` writes it, with its own Mosquitto on loopback."""

import json
import subprocess
import tarfile

from capbit.demo.local_broker import free_port
from tests.support.cli import capbit
from tests.support.mosquitto import MOSQUITTO
from tests.support.waiting import eventually


class SecureSite:
    def __init__(self, folder, *options):
        self.folder, self.port = folder, free_port()
        self.file, self.operator = folder / "site.toml", folder / "operator.toml"
        self.process = None
        #: All that the commands have printed.
        self.output = ""
        self.run("init", folder, "--host", "localhost", "--port", self.port, *options)

    def run(self, *arguments):
        result = capbit(*arguments)
        assert result.returncode == 0, result.stderr
        self.output += result.stdout + result.stderr
        return result.stdout

    def log(self):
        return (self.folder / "mosquitto.log").read_text()

    def change(self, *arguments):
        """Runs enroll or revoke, and waits until a running broker has taken that up."""
        before = self.log().count("Reloading") if self.process else None
        said = self.run(*arguments, "--dir", self.folder)
        if self.process:
            eventually(lambda: self.log().count("Reloading") > before, describe=lambda: said)
        return said

    def enroll(self, name, *options):
        """Returns the agent's file, unpacked beside the bundle."""
        bundle = self.folder / f"{name}.tar"
        self.change("enroll", name, "--out", bundle, *options)
        with tarfile.open(bundle) as archive:
            assert {member.name.split("/")[0] for member in archive} == {name}
        subprocess.run(["tar", "-xf", bundle, "-C", self.folder], check=True)
        return self.folder / name / "agent.toml"

    def state(self):
        return json.loads(self.run("status", "-c", self.operator, "--json"))

    def start(self, **options):
        with (self.folder / "mosquitto.log").open("w") as log:
            command = [MOSQUITTO, "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stderr=log, **options)
        eventually(lambda: " running" in self.log(), describe=self.log)
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
