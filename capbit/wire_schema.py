"""Prints the JSON Schema of every message. `make schema` keeps the published copy up to date."""

import json
from typing import Any

from pydantic import TypeAdapter

from capbit_common import messages, operator_messages, peer_messages
from capbit_common.wire import adapter_of

#: What each topic under `capbit/SITE/` carries.
CARRIED: dict[str, Any] = {
    "signal": messages.Signal,
    "terms": messages.Terms,
    "report/AGENT": messages.Report,
    "request/AGENT": messages.TaggedRequest,
    "reply/AGENT": messages.TaggedReply,
    "claim": peer_messages.PeerMessage,
    "query": operator_messages.Query,
    "status": operator_messages.Status,
    "totals": operator_messages.Totals,
    "set": operator_messages.Command,
    "outcome": operator_messages.Outcome,
}


def schema_text() -> str:
    by_topic, shared = TypeAdapter.json_schemas(
        [(topic, "validation", adapter_of(kind)) for topic, kind in CARRIED.items()]
    )
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "capbit's messages, version 1, by their topic under capbit/SITE/",
        "type": "object",
        "properties": {topic: each for (topic, _), each in by_topic.items()},
        **shared,
    }
    return json.dumps(schema, indent=1, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    print(schema_text(), end="")
