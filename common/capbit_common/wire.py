"""Messages to and from compact JSON. Whatever a peer sends is checked here, and only here."""

import math
from functools import cache
from typing import Annotated, Any, Generic, TypeVar

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from capbit_common.limits import MAX_AMOUNT, MAX_MESSAGE_BYTES, MAX_RESOURCES

T = TypeVar("T")

Count = Annotated[int, Field(ge=0, lt=2**53)]
Figure = Annotated[float, Field(ge=0, le=MAX_AMOUNT, allow_inf_nan=False)]
#: One figure for each resource, in the order and the units of the site's terms.
Figures = Annotated[tuple[Figure, ...], Field(max_length=MAX_RESOURCES)]
#: One "0" or "1" for each resource.
Bits = Annotated[str, Field(pattern=r"^[01]+$", max_length=MAX_RESOURCES)]


def scale_of(ceiling: float) -> float:
    """A figure is a whole number of 1/scale: nine digits of the ceiling keep a report short."""
    return float(10.0 ** (8 - math.floor(math.log10(ceiling))))


class Message:
    """The base of every dataclass that goes on the wire."""

    __slots__ = ()
    __pydantic_config__ = ConfigDict(strict=True)


class BadMessage(Exception):
    """A peer's fault, never ours: count it under `reason` and drop it."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


@cache
def adapter_of(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def encode(message: Message) -> bytes:
    kind: type = type(message)
    return adapter_of(kind).serializer.to_json(message, by_alias=True, exclude_none=True)


class Decoder(Generic[T]):
    """Reads the one kind of message, or union of kinds, that a topic carries."""

    def __init__(self, kind: Any, max_bytes: int = MAX_MESSAGE_BYTES) -> None:
        self._validate = adapter_of(kind).validator.validate_json
        self._max_bytes = max_bytes

    def __call__(self, payload: bytes) -> T:
        if len(payload) > self._max_bytes:
            raise BadMessage("oversized")
        try:
            message: T = self._validate(payload)
        except ValidationError as error:
            versioned = any(problem["loc"][-1:] == ("v",) for problem in error.errors())
            raise BadMessage("wrong version" if versioned else "malformed") from None
        return message
