"""Whatever arrives is either a valid message or a BadMessage."""

import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from capbit_common.errors import ConfigError
from capbit_common.messages import Bye, Hello, Report, Signal, TaggedReply, TaggedRequest, Welcome
from capbit_common.wire import BadMessage, Decoder, encode
from tests.support.bench import Bench
from tests.support.scenarios import weighted

quick = settings(derandomize=True, max_examples=300, deadline=None, database=None)
atoms = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "0", "1", "ff", "link"])
)
values = (
    atoms | st.lists(atoms, max_size=3) | st.dictionaries(st.sampled_from(["link", "x"]), atoms)
)


def test_the_two_messages_of_a_round_read_as_documented():
    assert encode(Report(7, 42, 3, (1.5, 0.0))) == b'{"e":7,"id":42,"k":3,"x":[1.5,0.0],"v":1}'
    assert encode(Signal(7, 3, "10")) == b'{"e":7,"k":3,"S":"10","v":1}'


def test_unknown_fields_are_ignored_and_whole_numbers_are_figures():
    assert Decoder(Report)(b'{"v":1,"e":7,"id":4,"k":3,"x":[2],"new":{}}') == Report(
        7, 4, 3, (2.0,)
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"x": [-1]}, "malformed"),
        ({"x": [float("nan")]}, "malformed"),
        ({"x": [float("inf")]}, "malformed"),
        ({"x": ["1"]}, "malformed"),
        ({"x": [1] * 17}, "malformed"),
        ({"k": 1.5}, "malformed"),
        ({"v": 2}, "wrong version"),
        ({"pad": "x" * 20_000}, "oversized"),
    ],
)
def test_a_bad_report_is_dropped_under_its_reason(change, reason):
    payload = json.dumps({"v": 1, "e": 1, "id": 1, "k": 1, "x": [1], **change}).encode()
    with pytest.raises(BadMessage, match=reason):
        Decoder(Report)(payload)


@quick
@given(st.binary(max_size=200) | st.sampled_from([b"[" * 9000, b'{"x":' * 3000, b"9" * 9000]))
def test_no_bytes_crash_a_decoder(payload):
    for kind in (Report, Signal, TaggedRequest, TaggedReply):
        with pytest.raises(BadMessage):
            Decoder(kind)(payload)


@quick
@given(st.data())
def test_no_mutated_message_crashes_a_state_machine(data):
    bench = Bench(weighted(1, 2, policy=data.draw(st.sampled_from(["aimd", "price"]))))
    bench.rounds(3)
    unit, agent = bench.unit, bench.agents["a0"]
    unit.on_timer(unit.deadline)
    kind, message, handle = data.draw(
        st.sampled_from(
            [
                (Report, Report(1, 1, unit.round, (1.0,), (1.0,), (1.0,)), unit.on_report),
                (
                    TaggedRequest,
                    Hello(1, 1, 9, {"link": 1.0}, (1.0,), (1.0,), 1.0, (1,)),
                    unit.on_request,
                ),
                (TaggedRequest, Bye(1), unit.on_request),
                (
                    Signal,
                    Signal(1, unit.round, "0", 1, (1,), ("a1",), "0", (0.5,)),
                    agent.on_signal,
                ),
                (TaggedReply, Welcome(1, 1, 1, 4, 0, (50.0,)), agent.on_reply),
                (TaggedReply, unit.steering.terms, agent.on_reply),
            ]
        )
    )
    fields = json.loads(encode(message))
    inner = fields["resources"][0] if "resources" in fields and data.draw(st.booleans()) else fields
    inner[data.draw(st.sampled_from(sorted(inner)))] = data.draw(values)
    sender = ("a0",) if handle.__self__ is unit else ()
    with contextlib.suppress(BadMessage, ConfigError):
        handle(*sender, Decoder(kind)(json.dumps(fields).encode()), bench.now)
    closed = unit.round
    for _ in range(3):
        with contextlib.suppress(BadMessage):
            bench.rounds(1)
    assert unit.round > closed
