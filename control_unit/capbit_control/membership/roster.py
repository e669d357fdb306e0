"""What the control unit must remember across a restart, and the file that holds it."""

import contextlib
import math
import os
import sys
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from capbit_common.errors import CapbitError, ConfigError
from capbit_common.units import Amount, UnitError, real_unit
from capbit_common.wire import Figure
from capbit_control.site import Site

_BLOCK_BYTES = 16_384


class Entry(BaseModel):
    agent_id: int
    min: dict[str, Figure]
    release_s: Figure
    #: The limits on which its `min` was found to fit, with their factors.
    limits: dict[str, Figure] = {}
    #: Other devices that were seen to run under this name at the same time.
    doubles: tuple[int, ...] = ()
    #: It said goodbye, and its device stays at its `min`.
    left: bool = False


class LiveCapacity(BaseModel):
    capacity: Figure
    #: What the site's file said at the time. Once that is edited, the file wins again.
    configured: Figure


class Roster(BaseModel):
    format: Literal[1] = 1
    site: str
    #: False while agents unknown to it may still hold a lease.
    complete: bool = True
    #: The longest lease that anyone may hold, with its margin.
    wait_s: Figure = 0.0
    #: What the figures below count in, by resource or limit.
    units: dict[str, str] = {}
    members: dict[str, Entry] = {}
    capacities: dict[str, LiveCapacity] = {}
    #: By agent, then by resource; None lifts a cap that the site's file sets.
    caps: dict[str, dict[str, Figure | None]] = {}

    def convert(self, figure: float, resource: str, site: Site) -> float | None:
        """A stored figure in today's unit; None if the resource is gone or is another kind now."""
        unit = next((at.unit for at in site.columns if at.name == resource), None)
        stored_unit = self.units.get(resource, "")
        if unit is None or unit == stored_unit:
            return None if unit is None else figure
        size, symbol = real_unit(stored_unit)
        try:
            return Amount.parse(f"{figure * size!r} {symbol}".strip()).to(unit)
        except UnitError:
            return None

    def capacities_for(self, site: Site) -> dict[int, float]:
        """By column, those that were set live, and have not been edited in the file since."""
        capacities = {}
        for c, column in enumerate(site.columns):
            if live := self.capacities.get(column.name):
                configured = self.convert(live.configured, column.name, site)
                if configured is not None and math.isclose(configured, column.capacity):
                    capacities[c] = self.convert(live.capacity, column.name, site) or 0.0
        return capacities


class RosterFile:
    """Replaced whole and atomically, by swapping it with a spare that is written in place.

    Both are padded with spaces, so that their blocks are already there when the disk fills up.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._spare = path.with_name(f"{path.name}.spare")
        self._lock: int | None = None

    def open(self, site: str) -> Roster | None:
        """Locks the roster against a second control unit, and reads it if there is one."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            roster = Roster.model_validate_json(self.path.read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise ConfigError(
                f"{self.path}: cannot keep the roster here ({error.strerror}); "
                "set `state` or --state to a file in a folder that can be written"
            ) from None
        except ValidationError as error:
            newer = any(problem["loc"] == ("format",) for problem in error.errors())
            cause = "a newer capbit wrote this roster; upgrade" if newer else "damaged; restore it"
            raise ConfigError(
                f"{self.path}: {cause}, or move it away and lose its mins and live changes"
            ) from None
        if roster.site != site:
            raise ConfigError(
                f"{self.path}: this is the roster of site '{roster.site}', not '{site}'; "
                "set `state` to another file"
            )
        return roster

    def save(self, roster: Roster) -> None:
        """Raises OSError, and then the roster on disk is still the one before."""
        data = roster.model_dump_json().encode() + b"\n"
        self._fill_spare(data)
        parked = self.path.with_name(f"{self.path.name}.old")
        with contextlib.suppress(OSError):  # there is no roster yet, or no hard links here
            parked.unlink(missing_ok=True)
            os.link(self.path, parked)
        self._spare.replace(self.path)
        with contextlib.suppress(OSError):
            parked.replace(self._spare) if parked.exists() else self._fill_spare(data)
        if sys.platform != "win32":
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _fill_spare(self, data: bytes) -> None:
        with os.fdopen(os.open(self._spare, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            size = os.fstat(file.fileno()).st_size
            if size < len(data):
                size = (2 * len(data) // _BLOCK_BYTES + 1) * _BLOCK_BYTES
            file.write(data.ljust(size))
            file.flush()
            os.fsync(file.fileno())

    def _take_lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        self._lock = os.open(f"{self.path}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise CapbitError(
                f"another control unit is already running with the roster {self.path}; "
                "a site has only one, so stop the other first"
            ) from None
