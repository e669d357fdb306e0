"""How a call reaches a device. Drivers decide nothing."""

import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Protocol

from capbit_agent.actuators.governor import Values
from capbit_common.loop import Loop


class Failure(Exception):
    """Why a value was not applied, and what to do about it."""

    def __init__(self, problem: str, stays_at: float | None = None) -> None:
        super().__init__(problem)
        #: Where the device stands, if it declined and knows.
        self.stays_at = stays_at


#: Called on the loop when a call has ended; with None, the device has confirmed.
Done = Callable[[Failure | None], None]


class Driver(Protocol):
    def start(self, values: Values, done: Done) -> None:
        """Must return at once."""

    def abandon(self) -> None:
        """The call is overdue. It ends now if it can take no effect after a later one."""

    def close(self) -> None: ...


class Threaded:
    """Runs a blocking function beside the loop, on a daemon that never delays an exit."""

    def __init__(self, loop: Loop, apply: Callable[[Values], object]) -> None:
        self._loop = loop
        self._apply = apply
        self._calls: queue.SimpleQueue[tuple[Values, Done] | None] = queue.SimpleQueue()
        threading.Thread(target=self._work, name="capbit-actuator", daemon=True).start()

    def start(self, values: Values, done: Done) -> None:
        self._calls.put((dict(values), done))

    def abandon(self) -> None:
        """A thread cannot be stopped, so the call stays under way until it returns."""

    def close(self) -> None:
        self._calls.put(None)

    def _work(self) -> None:
        while (call := self._calls.get()) is not None:
            values, done = call
            failure = None
            try:
                self._apply(values)
            except Failure as error:
                failure = error
            except BaseException as error:  # a user's callback may raise anything
                failure = Failure(f"{type(error).__name__}: {error}")
            self._loop.post(partial(done, failure))
