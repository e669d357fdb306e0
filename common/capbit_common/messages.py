"""What agents and the control unit say to each other. docs/protocol.md is the reference.

The two messages of every round use the paper's letters as keys (k, x, S), to stay small.
No message has a place for a cost, a gradient, a weight or a back-off probability.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from capbit_common.limits import MAX_NAME_LENGTH, MAX_RESOURCES
from capbit_common.wire import Bits, Count, Figure, Figures, Message

PolicyName = Literal["aimd", "daimd", "price"]
Objective = Literal["cost", "utility"]
Fault = Literal["actuator", "cost"]

_Epoch = Annotated[Count, Field(alias="e")]
_Round = Annotated[Count, Field(alias="k")]
_AgentId = Annotated[Count, Field(alias="id")]
_Positive = Annotated[Figure, Field(gt=0)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
_Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH)]
_Levels = Annotated[
    tuple[Annotated[int, Field(ge=-(2**32), le=2**32)], ...], Field(max_length=MAX_RESOURCES)
]


@dataclass(slots=True)
class Report(Message):
    """An agent's demand for one round."""

    epoch: _Epoch
    agent_id: _AgentId
    round: _Round
    demand: Annotated[Figures, Field(alias="x")]
    #: Sent when the control unit cannot work it out: after a gap, a shed or a welcome.
    grant: Annotated[Figures | None, Field(alias="g")] = None
    #: What the actuators may still let through, when that is not simply the grant.
    held: Annotated[Figures | None, Field(alias="h")] = None
    fault: Fault | None = None
    v: Literal[1] = 1


@dataclass(slots=True)
class Signal(Message):
    """The control unit's answer to one round's reports."""

    epoch: _Epoch
    round: _Round
    bits: Annotated[Bits, Field(alias="S")]
    #: The revision of the terms in force, unless it is 0.
    revision: Annotated[Count | None, Field(alias="t")] = None
    #: Where the bits so far have taken each price; see capbit_common.price.
    levels: Annotated[_Levels | None, Field(alias="p")] = None
    #: Members not counted: their names, or when they are many, a hexadecimal mask of seats.
    missed: tuple[_Name, ...] | Annotated[str, Field(pattern=r"^[0-9a-f]+$")] | None = None
    #: Where nobody may raise a grant, when that is more than where the bit is set.
    wait: Bits | None = None
    #: The part of each grant above `min` that may be kept.
    shed: Annotated[tuple[_Fraction, ...], Field(max_length=MAX_RESOURCES)] | None = None
    v: Literal[1] = 1


@dataclass(slots=True, frozen=True)
class ResourceTerms(Message):
    name: _Name
    #: What every figure counts in, such as "10 GB"; empty for bare numbers.
    unit: _Name
    #: The most that one agent may demand. Today's capacity can be lower.
    ceiling: Annotated[Figure, Field(ge=1e-18)]
    alpha: _Positive
    beta: _Fraction
    normalization: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    metered: bool = False


@dataclass(slots=True, frozen=True)
class Terms(Message):
    """What an agent must know of the site before it can join."""

    epoch: _Epoch
    revision: Annotated[Count, Field(alias="t")]
    policy: PolicyName
    objective: Objective
    lease_s: _Positive
    resources: Annotated[tuple[ResourceTerms, ...], Field(min_length=1, max_length=MAX_RESOURCES)]
    window: Annotated[Count, Field(ge=1)] | None = None
    meter_only: bool = False
    type: Literal["terms"] = "terms"
    v: Literal[1] = 1


@dataclass(slots=True)
class Ask(Message):
    """Please send the terms."""

    type: Literal["ask"] = "ask"
    v: Literal[1] = 1


@dataclass(slots=True)
class Hello(Message):
    """Opens a session. Repeating it changes nothing; a higher `session` ends the one before."""

    epoch: _Epoch
    agent_id: _AgentId
    session: Count
    #: The agent's `min` of each resource that it uses.
    min: Annotated[dict[_Name, Figure], Field(max_length=MAX_RESOURCES)]
    grant: Annotated[Figures | None, Field(alias="g")] = None
    held: Annotated[Figures | None, Field(alias="h")] = None
    #: How long its actuators may need to let go once a lease has ended.
    release_s: Annotated[float, Field(ge=0, le=600)] = 0.0
    #: The last price levels that it heard, so that a restarted control unit can resume there.
    levels: Annotated[_Levels | None, Field(alias="p")] = None
    type: Literal["hello"] = "hello"
    v: Literal[1] = 1


@dataclass(slots=True)
class Wake(Message):
    """The agent's demand is about to change, so a resting site should resume its rounds."""

    agent_id: _AgentId
    type: Literal["wake"] = "wake"
    v: Literal[1] = 1


@dataclass(slots=True)
class Bye(Message):
    """The agent has let go of everything, or of everything above its `min`."""

    agent_id: _AgentId
    keeps_min: bool = False
    type: Literal["bye"] = "bye"
    v: Literal[1] = 1


@dataclass(slots=True)
class Welcome(Message):
    """From `round` on, every signal that does not count this member says so."""

    epoch: _Epoch
    agent_id: _AgentId
    session: Count
    round: _Round
    seat: Count
    #: The operator's limit on this agent's demand.
    cap: Figures | None = None
    type: Literal["welcome"] = "welcome"
    v: Literal[1] = 1


@dataclass(slots=True)
class Notice(Message):
    """Why an agent gets nothing."""

    agent_id: _AgentId
    reason: _Name
    text: Annotated[str, Field(max_length=1000)]
    type: Literal["notice"] = "notice"
    v: Literal[1] = 1


@dataclass(slots=True)
class Claim(Message):
    """A control unit's "is anyone else running this site?", or with `to`, the answer."""

    epoch: _Epoch
    #: For how long it has been sending signals.
    active_s: Figure
    to: Count | None = None
    v: Literal[1] = 1


Request = Ask | Hello | Wake | Bye
Reply = Terms | Welcome | Notice
TaggedRequest = Annotated[Request, Field(discriminator="type")]
TaggedReply = Annotated[Reply, Field(discriminator="type")]
