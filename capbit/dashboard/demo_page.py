"""The dashboard as a child of `capbit demo`, which knows the scenario's real costs."""

import logging
import pickle
import socket
import sys

from capbit.children import Children, tell, when_parent_is_gone
from capbit.dashboard.access import DEFAULT_PORT, access_to, listen, new_token
from capbit.scenario.model import Scenario
from capbit_common.broker import Broker
from capbit_common.config import Connection
from capbit_common.errors import CapbitError
from capbit_common.extras import require_extra
from capbit_common.loop import Loop

_HOST = "127.0.0.1"


def start_page(children: Children, scenario: Scenario, broker: Broker, port: int | None) -> str:
    """Returns a line for the user: the link, or why there is none."""
    if sys.platform == "win32":
        return "running without a page on Windows; `capbit dashboard` shows one"
    try:
        require_extra("dashboard", "the live page")
    except CapbitError as error:
        return f"running without a page, as {error}"
    try:
        listener = listen(_HOST, port or DEFAULT_PORT)
    except CapbitError:
        if port is not None:
            raise
        listener = listen(_HOST, 0)
    # Bound here, so that the link works from the moment that it is printed.
    with listener:
        access = access_to(listener, new_token())
        child = children.start_module(__name__, pass_fds=[listener.fileno()])
        tell(child, pickle.dumps((scenario, broker, listener.fileno(), access)))
    return f"live page: {access.link_with_token}"


def _main() -> None:
    logging.disable(logging.WARNING)  # the demo reports a lost broker itself
    try:
        scenario, broker, descriptor, access = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return
    loop = Loop()
    when_parent_is_gone(loop.stop)

    from capbit.dashboard.distance import Yardstick, scenario_costs
    from capbit.dashboard.server import serve

    changes_at = [event.round or 0 for event in scenario.events if event.change]
    yardstick = Yardstick(scenario_costs(scenario), changes_at)
    connection = Connection(scenario.site.name, broker)
    try:
        serve(loop, connection, socket.socket(fileno=descriptor), access, yardstick)
    except CapbitError as error:
        sys.exit(f"the live page stopped: {error}")


if __name__ == "__main__":
    _main()
