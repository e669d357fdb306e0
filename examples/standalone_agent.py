"""A whole capbit agent in one file, from docs/protocol.md alone. It needs only paho-mqtt.

    python standalone_agent.py HOST PORT SITE NAME WEIGHT

It takes a weighted share of every resource on a `price` site, and prints each grant.
"""

import json
import random
import sys
import time

import paho.mqtt.client as mqtt

host, port, site, name, weight = sys.argv[1:]
prefix, me = f"capbit/{site}/", random.randrange(10**9)
terms = welcome = None
session, round_, lease_until, sent_at, asked_at = 0, 0, 0.0, 0.0, -10.0
grant, demand = [], []


def send(kind, **fields):
    client.publish(f"{prefix}{kind}/{name}", json.dumps({"v": 1, "id": me, **fields}))


def hold(amounts):
    global grant
    if amounts != grant:
        grant = amounts
        print(json.dumps(grant), flush=True)  # a real device would apply it here


def on_message(_client, _data, packet):
    global terms, welcome, session, round_, lease_until, sent_at, demand
    message, now = json.loads(packet.payload), time.monotonic()
    kind = message.get("type", "signal")
    if kind == "terms" and not welcome:
        terms, session, sent_at = message, session + 1, now
        demand = [0.0] * len(terms["resources"])
        mins = {resource["name"]: 0 for resource in terms["resources"]}
        send("request", type="hello", e=terms["e"], session=session, min=mins)
    elif kind == "welcome" and not welcome and (message["id"], message["session"]) == (me, session):
        welcome, round_, lease_until = message, message["k"], sent_at + terms["lease_s"]
        hold(demand)
        send("report", e=terms["e"], k=round_, x=demand, g=grant)
    elif kind == "signal" and welcome and now < lease_until and message["e"] == terms["e"]:
        if message["k"] < round_:
            return
        missed, kept = message.get("missed", []), grant
        named = int(missed, 16) >> welcome["seat"] & 1 if type(missed) is str else name in missed
        if "shed" in message:
            kept = [amount * part for amount, part in zip(kept, message["shed"])]
        if message["k"] == round_ and not named:
            lease_until, closed = sent_at + terms["lease_s"], message.get("wait", message["S"])
            kept = [old if bit == "1" else asked for bit, old, asked in zip(closed, kept, demand)]
        if "p" in message:
            tops = welcome.get("cap") or [resource["ceiling"] for resource in terms["resources"]]
            demand = [min(float(weight) * 2 ** (p / 2**26), x) for p, x in zip(message["p"], tops)]
        hold(list(map(min, kept, demand)))
        round_, sent_at = message["k"] + 1, now
        send("report", e=terms["e"], k=round_, x=demand, g=grant)


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
topics = [(prefix + "signal", 0), (f"{prefix}reply/{name}", 0)]
client.on_connect = lambda *_: client.subscribe(topics)
client.on_message = on_message
client.connect(host, int(port))
while client.loop(0.05) == mqtt.MQTT_ERR_SUCCESS:
    if welcome and time.monotonic() >= lease_until:
        welcome = None
        hold([0.0] * len(grant))
    if not welcome and time.monotonic() > asked_at + 1:
        asked_at = time.monotonic()
        send("request", type="ask")
hold([0.0] * len(grant))
