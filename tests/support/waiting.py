"""Tests wait on conditions, never for a fixed time."""

import time

import pytest


def eventually(condition, timeout_s=30.0, describe=None):
    """Returns the first truthy value of `condition()`. `describe()` explains a time-out."""
    give_up_at = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > give_up_at:
            where = f"{condition.__code__.co_filename}:{condition.__code__.co_firstlineno}"
            pytest.fail(
                f"{where} still false after {timeout_s} s\n{describe() if describe else ''}"
            )
        time.sleep(0.02)
    return value
