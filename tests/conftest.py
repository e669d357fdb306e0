import os

import pytest

from tests.support.cli import Service
from tests.support.mosquitto import Mosquitto, Tap


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as mosquitto:
        yield mosquitto


@pytest.fixture
def tap(broker):
    tap = Tap(broker.port)
    yield tap
    tap.close()


@pytest.fixture
def start(tmp_path):
    """Starts `capbit` commands that run until the test ends. None may show a traceback."""
    services = []

    def start(*arguments, **options):
        services.append(Service(tmp_path / f"service-{len(services)}.log", *arguments, **options))
        return services[-1]

    yield start
    for service in services:
        service.kill()
    for service in services:
        assert "Traceback" not in service.log(), service.log()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has everything that the tests need, so a skip there means that something is broken."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr[-1]}"
    return report
