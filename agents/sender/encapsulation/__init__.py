"""The kinds of probe that an agent can send. Each has a module, and base.py has their interface."""

from eldm.agents.agent_pb2 import Target
from eldm.agents.sender.encapsulation.base import Encapsulation
from eldm.agents.sender.encapsulation.echo import Echo
from eldm.agents.sender.encapsulation.mpls import LabelsOverIpv4, LabelsOverIpv6
from eldm.agents.sender.encapsulation.srv6 import SegmentRouting


def encapsulation_for(target: Target) -> type[Encapsulation]:
    """Return the kind of probe that a caller's target asks for."""
    if target.own_address or target.labels:
        return LabelsOverIpv6 if ":" in target.own_address else LabelsOverIpv4
    return (
        SegmentRouting if target.segments or target.stamps or target.via or target.visits else Echo
    )
