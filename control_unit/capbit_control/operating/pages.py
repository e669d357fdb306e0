"""Cuts a status into pages that a broker with a small `max_packet_size` lets through.

The last page has every resource and the latest news, since that is all that an older console
looks at besides the agents.
"""

import json
from collections.abc import Iterator
from dataclasses import replace

from capbit_common.operator_messages import Status
from capbit_common.wire import Message, encode


def pages_of(status: Status, most_bytes: int) -> list[Status]:
    blank = replace(status, resources=(), agents=(), happenings=(), warnings=())
    room = most_bytes - len(encode(replace(blank, page=10**6, pages=10**6)))
    if not status.agents and len(encode(status)) <= most_bytes:
        return [status]
    bare = tuple(replace(resource, limits=None) for resource in status.resources)
    pages = [replace(blank, resources=bare)]
    left = room - sum(map(_size, bare))
    for field, item in _newest_first(status):
        size = _size(item)
        if size > left or (field == "resources" and len(pages) == 1):
            pages.append(replace(blank))
            left = room
        setattr(pages[-1], field, (item, *getattr(pages[-1], field)))
        left -= size
    return [replace(page, page=n, pages=len(pages)) for n, page in enumerate(reversed(pages))]


def _newest_first(status: Status) -> Iterator[tuple[str, Message | str]]:
    for field in ("warnings", "happenings", "agents"):
        yield from ((field, item) for item in reversed(getattr(status, field)))
    for resource in reversed(status.resources):
        for limit in reversed(resource.limits or ()):
            yield "resources", replace(resource, limits=(limit,))


def _size(item: Message | str) -> int:
    text = json.dumps(item, ensure_ascii=False).encode() if isinstance(item, str) else encode(item)
    return len(text) + 1
