import pytest

from capbit_common.readings import parse_reading
from capbit_common.wire import BadMessage


@pytest.mark.parametrize(
    ("payload", "path"),
    [
        (b"1500\n", ()),
        (
            b'{"Time":"2024-01-01T00:00:00","ENERGY":{"Total":3.1,"Power":1500}}',
            ("ENERGY", "Power"),
        ),
        (b'{"ENERGY":{"Power":[7,1500]}}', ("ENERGY", "Power", "1")),
        (b'{"id":0,"apower":1500.0,"voltage":230}', ("apower",)),
        (b'{"params":{"em1:0":{"act_power":"1500"}}}', ("params", "em1:0", "act_power")),
        (b"net,interface=eth0 all_bytes_sent=9i,bytes_sent=1500i 1700000000", ("bytes_sent",)),
        (b'{"fields":{"bytes_sent":1.5e3},"name":"net"}', ("fields", "bytes_sent")),
    ],
)
def test_the_payloads_of_common_meters_are_read(payload, path):
    assert parse_reading(payload, path) == 1500


@pytest.mark.parametrize(
    ("payload", "path"),
    [
        *[(bare, ()) for bare in (b"None", b"nan", b"inf", b"", b"\xff", b'{"apower":1}')],
        (b'{"id":0,"voltage":230}', ("apower",)),
        (b'{"apower":null}', ("apower",)),
        (b'{"apower":true}', ("apower",)),
        (b'{"apower":', ("apower",)),
        (b'{"ENERGY":5}', ("ENERGY", "Power")),
        (b"net,interface=all icmp_inmsgs=4i", ("bytes_sent",)),
    ],
)
def test_a_message_without_a_figure_is_no_reading(payload, path):
    with pytest.raises(BadMessage):
        parse_reading(payload, path)
