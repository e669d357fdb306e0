"""Running a service inside a user's program: in the foreground, or on a thread of its own."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from os import PathLike
from pathlib import Path
from typing import Any, Generic, Protocol, Self, TypeVar

from capbit_common.config import Source
from capbit_common.errors import CapbitError
from capbit_common.log import get_logger
from capbit_common.loop import Loop

log = get_logger("embedded")

T = TypeVar("T")
File = str | PathLike[str] | Mapping[str, Any]


class _Service(Protocol):
    def close(self) -> None: ...


S = TypeVar("S", bound=_Service)


def as_source(file: File | None, keys: dict[str, Any]) -> tuple[Source, dict[str, Any]]:
    """A loader's source and overrides, from a file or a table and the keys given beside it."""
    if file is None or isinstance(file, Mapping):
        given = {key: value for key, value in keys.items() if value is not None}
        return {**(file or {}), **given}, {}
    return Path(file), keys


class Embedded(Generic[S]):
    def __init__(self, open_service: Callable[[Loop], S]) -> None:
        self._open_service = open_service
        self._running: tuple[Loop, S] | None = None
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None
        self._ended = threading.Event()

    def run(self) -> None:
        """Runs in this thread until `stop`, Ctrl-C or SIGTERM."""
        loop, service = self._open()
        self._thread = threading.current_thread()
        self._serve(loop, service)
        self._raise_what_ended_it()

    def start(self) -> Self:
        """Runs on a thread of its own. An error that ends it is logged, and raised by `stop`."""
        self._thread = threading.Thread(target=self._serve_beside, args=self._open(), daemon=True)
        self._thread.start()
        return self

    def stop(self) -> None:
        """Lets go, and returns once that is done."""
        if (running := self._running) is not None:
            running[0].stop()
            if threading.current_thread() is not self._thread:
                self._ended.wait()
        self._raise_what_ended_it()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _call(self, function: Callable[[S], T]) -> T:
        """Calls `function` on the service's own thread, and waits for it."""
        future: Future[T] = Future()

        def call(service: S) -> None:
            try:
                future.set_result(function(service))
            except Exception as error:
                future.set_exception(error)

        running = self._running
        if running is not None and threading.current_thread() is self._thread:
            return function(running[1])
        if running is not None:
            running[0].post(lambda: call(running[1]))
            while self._running is running and not future.done():
                try:
                    future.exception(timeout=0.1)
                except TimeoutError:
                    continue
        if not future.done():
            self._raise_what_ended_it()
            raise CapbitError("it is not running; call start(), or use it in a `with` block")
        return future.result()

    def _raise_what_ended_it(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _open(self) -> tuple[Loop, S]:
        if self._running is not None:
            raise CapbitError("it is already running; call stop() first")
        loop = Loop()
        self._ended.clear()
        try:
            self._running = (loop, self._open_service(loop))
        except BaseException:
            loop.close()
            raise
        return self._running

    def _serve(self, loop: Loop, service: S) -> None:
        try:
            with loop.signals():
                try:
                    loop.run()
                except Exception as error:
                    self._error = error
                finally:
                    service.close()
        finally:
            self._running = None
            loop.close()
            self._ended.set()

    def _serve_beside(self, loop: Loop, service: S) -> None:
        self._serve(loop, service)
        if (error := self._error) is not None:
            log.error("stopped: %s", error)
