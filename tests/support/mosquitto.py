"""A real Mosquitto on loopback, and a bare client to listen and to speak with."""

import shutil
import socket
import subprocess
import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from capbit.demo.local_broker import free_port, mosquitto_conf
from tests.support.waiting import eventually

MOSQUITTO = shutil.which("mosquitto") or "/usr/sbin/mosquitto"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.conf = folder / f"mosquitto-{self.port}.conf"
        self.conf.write_text(mosquitto_conf(self.port, settings))
        self.process = None

    def start(self):
        with self.conf.with_suffix(".log").open("a") as log:
            self.process = subprocess.Popen([MOSQUITTO, "-c", self.conf], stderr=log)
        eventually(
            lambda: is_listening(self.port), describe=self.conf.with_suffix(".log").read_text
        )
        return self

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.kill()


class Tap:
    """Keeps every message on the topics that it subscribes to, as (topic, payload)."""

    def __init__(self, port, topic="#"):
        self.messages = []
        subscribed = threading.Event()
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe(topic)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _c, _d, m: self.messages.append((m.topic, bytes(m.payload)))
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(30)

    def on(self, suffix):
        return [payload for topic, payload in self.messages.copy() if topic.endswith(suffix)]

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload, retain=retain).wait_for_publish(30)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
