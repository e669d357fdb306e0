"""Two containers share a core and 512 MiB 3:1, until a nightly job turns that round.

python examples/containers.py
"""

import contextlib
from pathlib import Path

from stage import run, running, show

from capbit import CapbitError
from capbit_common.extras import require_extra

IMAGE = "debian:trixie-slim"


def main() -> None:
    require_extra("docker", "this example")
    import docker

    with contextlib.ExitStack() as stack:
        containers = {}
        try:
            for name in ("web", "batch"):
                containers[name] = docker.from_env().containers.run(
                    IMAGE,
                    ["sleep", "300"],
                    name=f"capbit-example-{name}",
                    network_mode="none",
                    detach=True,
                )
                stack.callback(containers[name].remove, force=True)
        except docker.errors.DockerException as error:
            raise CapbitError(f"this example needs Docker and {IMAGE}: {error}") from None

        def limits(key: str, per_unit: int) -> dict[str, float]:
            for container in containers.values():
                container.reload()
            return {name: c.attrs["HostConfig"][key] / per_unit for name, c in containers.items()}

        def show_shares(title: str, web: float, batch: float) -> None:
            show(title, lambda: limits("CpuQuota", 100_000), "cores", web=web, batch=batch)
            show(title, lambda: limits("Memory", 2**20), "MiB", web=512 * web, batch=512 * batch)

        with running(Path(__file__).with_suffix(""), {}) as (_, mqtt):
            show_shares("By day", web=0.75, batch=0.25)
            mqtt.publish("jobs/nightly", "start")
            show_shares("By night", web=0.25, batch=0.75)


if __name__ == "__main__":
    run(main)
