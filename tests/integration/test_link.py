"""One connection to a real Mosquitto: how it stays up, and how it ends."""

import contextlib
import signal

import pytest

from capbit.demo.local_broker import free_port
from capbit_common import dial, link
from capbit_common.config import load_connection
from capbit_common.loop import Loop
from tests.support.mosquitto import Mosquitto, Tap
from tests.support.waiting import eventually


def test_a_quiet_link_stays_up_and_one_to_a_frozen_broker_is_given_up(broker, monkeypatch):
    for module in (dial, link):
        monkeypatch.setattr(module, "KEEPALIVE_S", 2)
    connection, connects = load_connection({"broker": broker.url}), []
    with contextlib.closing(Loop()) as loop:
        quiet = link.Link(
            loop, connection.broker, ["none"], print, on_ready=lambda: connects.append(1)
        )
        loop.run(30, until=lambda: quiet.ready)
        loop.run(5, until=lambda: not quiet.ready)  # Mosquitto drops a silent client after 3 s
        assert (quiet.ready, len(connects)) == (True, 1)
        broker.process.send_signal(signal.SIGSTOP)
        loop.run(30, until=lambda: not quiet.ready)
        assert "lost the broker" in quiet.problem
        quiet.close()


@pytest.mark.parametrize("scheme", ["mqtt", "ws"])
def test_last_words_arrive_though_the_broker_is_still_sending(tmp_path, scheme):
    port, words = free_port(), [b"%d" % number for number in range(200)]
    protocol = "websockets" if scheme == "ws" else "mqtt"
    settings = f"allow_anonymous true\nlistener {port} 127.0.0.1\nprotocol {protocol}"
    with (
        Mosquitto(tmp_path, settings) as broker,
        contextlib.closing(Tap(broker.port)) as tap,
        contextlib.closing(Loop()) as loop,
    ):
        there = load_connection({"broker": f"{scheme}://127.0.0.1:{port}"}).broker
        # Each hears all the words, so the broker writes to it while it leaves.
        links = [link.Link(loop, there, ["words/+"], print) for _ in range(3)]
        loop.run(30, until=lambda: all(one.ready for one in links))
        for word in words:
            for number, one in enumerate(links):
                one.publish(f"words/{number}", word)
        link.close_together(links, patience_s=60)
        eventually(lambda: len(tap.messages) == 600, describe=lambda: len(tap.messages))
        assert [tap.on(f"/{number}") for number in range(3)] == [words] * 3


def test_a_frozen_broker_does_not_keep_a_link_from_closing(broker):
    with contextlib.closing(Loop()) as loop:
        leaving = link.Link(loop, load_connection({"broker": broker.url}).broker, ["none"], print)
        assert loop.run(30, until=lambda: leaving.ready) and leaving.ready
        broker.process.send_signal(signal.SIGSTOP)
        leaving.close()
        assert not leaving.ready
