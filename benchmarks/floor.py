"""Bare paho clients that swap payloads of capbit's sizes in lock-step, with no algorithm."""

import socket
import sys
from collections.abc import Callable

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

SIGNAL = b'{"e":123456789,"k":1234,"S":"010","v":1}'
REPORT = b'{"e":123456789,"id":123456789,"k":1234,"x":[0.8796663,0.3091113,0.3903941],"v":1}'


def run(
    port: int,
    topic: str,
    hear: Callable[[Client, MQTTMessage], object],
    hello: Callable[[Client], object],
) -> None:
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(topic)
    client.on_subscribe = lambda *_: hello(client)
    client.on_message = lambda _client, _data, message: hear(client, message)
    client.connect("127.0.0.1", port)
    opened = client.socket()
    assert isinstance(opened, socket.socket)
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_forever()


def agent(port: int, name: str) -> None:
    def report(client: Client, *_: object) -> None:
        client.publish(f"capbit/city/report/{name}", REPORT)

    run(port, "capbit/city/signal", report, report)


def control(port: int, agents: int) -> None:
    heard = 0

    def count(client: Client, _message: MQTTMessage) -> None:
        nonlocal heard
        heard += 1
        if heard % agents == 0:
            client.publish("capbit/city/signal", SIGNAL)

    run(port, "capbit/city/report/+", count, lambda _: print(flush=True))


if __name__ == "__main__":
    if sys.argv[1] == "agent":
        agent(int(sys.argv[2]), sys.argv[3])
    else:
        control(int(sys.argv[2]), int(sys.argv[3]))
