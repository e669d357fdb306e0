"""Who may read and write which topics, as Mosquitto's `acl_file`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from capbit.homeassistant.topics import HomeTopics
from capbit_common.topics import Topics

# An agent's user is its name, and no name can hold an "@".
CONTROL_USER = "@control"
OPERATOR_USER = "@operator"

_MAX_TOPIC_LENGTH = 1000


@dataclass(frozen=True)
class Access:
    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()


def standby_user(name: str) -> str:
    return f"@standby-{name}"


def acl_text(
    site: str,
    meters: Sequence[str] = (),
    devices: Mapping[str, Access] | None = None,
    standbys: Iterable[str] = (),
) -> str:
    """`meters` are topics for the control units; `devices` hold what lies outside the prefix."""
    topics, home = Topics(site), HomeTopics(site)
    in_the_home = (home.config("+"), home.own + "#")
    broadcasts = (topics.signal, topics.terms, topics.capacity("+"))
    from_agents = (topics.report("+"), topics.request("+"))
    to_control = (topics.query, topics.command)
    to_operators = (topics.status, topics.totals, topics.outcome)
    # %u is the user who logged in. A client picks its own id, so %c would prove nothing.
    agent = Access(
        read=(*broadcasts, topics.reply("%u"), topics.change("%u")),
        write=(topics.report("%u"), topics.request("%u"), topics.change("%u")),
    )
    users = {
        CONTROL_USER: Access(
            read=(*from_agents, *to_control, topics.claim, *meters),
            write=(*broadcasts, *to_operators, topics.reply("+"), topics.claim),
        ),
        OPERATOR_USER: Access(
            read=(*to_operators, *from_agents, home.birth, *in_the_home),
            write=(*to_control, topics.change("+"), *in_the_home),
        ),
    }
    users |= {standby_user(name): users[CONTROL_USER] for name in standbys}
    lines = ["# For every user. Mosquitto warns of the patterns without %u, but obeys them."]
    lines += _rules("pattern", agent)
    return "\n".join([*lines, *_by_user(users), *device_rules(devices or {})]) + "\n"


def device_rules(devices: Mapping[str, Access]) -> list[str]:
    # An actuator knows that its value has gone out by hearing it back.
    return _by_user({name: Access(a.read + a.write, a.write) for name, a in devices.items()})


def outside_topic(topic: str) -> str:
    """Checks a topic or filter for a meter, a trigger or an actuator. Raises ValueError."""
    levels = topic.split("/")
    if not 0 < len(topic) <= _MAX_TOPIC_LENGTH or topic != topic.strip() or not topic.isprintable():
        raise ValueError(f"{topic[:60]!r} is not a topic; write one like frigate/door/motion")
    if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
        raise ValueError(f"'{topic}' is not a filter; + must be a whole level, and # the last one")
    if levels[0] in ("capbit", "+", "#"):
        raise ValueError(
            f"'{topic}' overlaps capbit/, where each agent has only its own topics; "
            "start it with another word"
        )
    if topic.startswith("$"):
        raise ValueError(f"'{topic}' is the broker's own; choose a topic that starts without $")
    return topic


def _by_user(users: Mapping[str, Access]) -> list[str]:
    rules = {user: _rules("topic", access) for user, access in users.items()}
    return [line for user in rules if rules[user] for line in ("", f"user {user}", *rules[user])]


def _rules(keyword: str, access: Access) -> list[str]:
    def rules(right: str, topics: Iterable[str]) -> list[str]:
        return [f"{keyword} {right} {topic}" for topic in dict.fromkeys(topics)]

    return rules("read", access.read) + rules("write", access.write)
