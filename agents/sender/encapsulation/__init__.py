"""The kinds of probe that an agent can send. Each has a module, and base.py has their interface."""

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation.base import Encapsulation
from eldm.agents.sender.encapsulation.echo import Echo
from eldm.agents.sender.encapsulation.srv6 import SegmentRouting


def encapsulation_for(target: Target) -> type[Encapsulation]:
    """Return the kind of probe that a caller's target asks for."""
    return SegmentRouting if target.segments or target.stamps or target.via else Echo
