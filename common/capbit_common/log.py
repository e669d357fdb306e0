"""Loggers that a flood of bad input cannot turn into a flood of lines."""

import logging
import time

_BURST = 5
_PERIOD_S = 30.0


class _RateLimit(logging.Filter):
    """Lets each message template through a few times a period, then says how many it held."""

    def __init__(self) -> None:
        super().__init__()
        self._periods: dict[object, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        template = record.msg
        started, count = self._periods.get(template, (now, 0))
        if now - started > _PERIOD_S:
            if count > _BURST:
                record.msg = f"{template} (and {count - _BURST} more like it)"
            started, count = now, 0
        self._periods[template] = (started, count + 1)
        return count < _BURST


def get_logger(name: str) -> logging.Logger:
    logger = logging.getLogger(f"capbit.{name}")
    if not logger.filters:
        logger.addFilter(_RateLimit())
    return logger


def log_to_stderr(level: int = logging.INFO) -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("capbit").setLevel(level)
