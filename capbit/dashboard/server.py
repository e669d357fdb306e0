"""Runs the dashboard: MQTT on the loop's thread, and the web server on one of its own."""

import contextlib
import logging
import socket
import threading

import uvicorn

from capbit.dashboard.access import Access
from capbit.dashboard.distance import Yardstick
from capbit.dashboard.follower import Follower
from capbit.dashboard.web import make_app
from capbit_common.config import Connection
from capbit_common.errors import CapbitError
from capbit_common.loop import Loop

_MOST_CONNECTIONS = 256
_GOODBYE_S = 1.0


def serve(
    loop: Loop,
    connection: Connection,
    listener: socket.socket,
    access: Access,
    yardstick: Yardstick | None,
) -> None:
    """Returns once the loop is stopped."""
    with contextlib.closing(Follower(loop, connection, yardstick)) as follower:
        config = uvicorn.Config(
            make_app(follower, access),
            lifespan="off",
            ws="none",
            log_config=None,
            log_level=logging.ERROR,  # it warns of every bad request
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=_MOST_CONNECTIONS,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            if loop.run(until=lambda: not thread.is_alive()):
                raise CapbitError("the web server stopped; its message is above")
        finally:
            server.should_exit = True
            thread.join(_GOODBYE_S)
