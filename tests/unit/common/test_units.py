import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from capbit_common.units import Amount, UnitError, format_amount, parse_duration, real_unit


@pytest.mark.parametrize(
    ("written", "unit", "expected"),
    [
        ("200 MB", "10 GB", 0.02),
        ("225 Kbps", "10 Mbps", 0.0225),
        ("0.3 kW", "100 W", 3),
        ("32GB", "GB", 32),
        ("32\xa0GiB", "MiB", 32768),
        ("250 Mbit/s", "Mbps", 250),
        ("1 MB / s", "Mbps", 8),
        ("1,5 GB", "MB", 1500),
        ("0,125", "", 0.125),
        ("1e3 mA", "A", 1),
        ("1_000 kB", "MB", 1),
        ("1,000,000 B", "MB", 1),
        ("1.000,5 W", "W", 1000.5),
        ("500 millicores", "CPU", 0.5),
        ("1 seat", "seats", 1),
        ("30 fps", "10 fps", 3),
        ("50%", "%", 50),
        (7, "10 GB", 7),
    ],
)
def test_amounts_convert_exactly(written, unit, expected):
    assert Amount.parse(written).to(unit) == expected


@pytest.mark.parametrize(
    ("written", "fix"),
    [
        ("5 mb", "MB or Mbit"),
        ("5 Mb", "MB or Mbit"),
        ("5 mbps", "MB/s or Mbps"),
        ("5 mw", "mW or MW"),
        ("512M", "whole unit"),
        ("1,250", "1250 or 1.25"),
        ("3 GBs", "did you mean GB"),
        ("3 Mbsp", "did you mean Mbps"),
        ("10²", "not an amount"),
        ("1 2", "not a number"),
        ("nan", "not an amount"),
        (True, "not an amount"),
        (-1, "negative"),
        (float("nan"), "out of range"),
        (float("inf"), "out of range"),
        (10**400, "out of range"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_doubtful_is_refused_with_the_fix(written, fix):
    with pytest.raises(UnitError, match=fix):
        Amount.parse(written)


@pytest.mark.parametrize(
    ("written", "unit", "fix"),
    [("5 GB", "10 Mbps", "kbps, Mbps"), ("5 GB", "", 'drop "GB"'), ("5 fps", "seats", "in seats")],
)
def test_another_dimension_is_refused(written, unit, fix):
    with pytest.raises(UnitError, match=fix):
        Amount.parse(written).to(unit)


@pytest.mark.parametrize(
    ("value", "unit", "shown"),
    [
        (20.0, "10 GB", "200 GB"),
        (0.04, "GB", "40 MB"),
        (0.99999, "GB", "1 GB"),
        (1536, "MiB", "1.5 GiB"),
        (0, "kW", "0 kW"),
        (1 / 3, "cores", "0.333 cores"),
        (12345.6, "", "12346"),
    ],
)
def test_amounts_are_shown_in_real_units(value, unit, shown):
    assert format_amount(value, unit) == shown


def test_a_unit_splits_into_its_multiple_and_symbol():
    assert [real_unit(unit) for unit in ("10 GB", "A", "")] == [(10, "GB"), (1, "A"), (1, "")]


def test_durations_are_in_seconds():
    assert [parse_duration(raw) for raw in ("50 ms", "10s", "2 min", 3)] == [0.05, 10, 120, 3]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("0123456789.,_' e-+kMGBbps/%²", max_size=12))
def test_any_text_is_an_amount_or_a_unit_error(text):
    with contextlib.suppress(UnitError):
        amount = Amount.parse(text)
        assert amount.value >= 0
        assert Amount.parse(str(amount)).unit == amount.unit
