"""All that a lab's supervisor is told about the lab that it is to build."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from eldm.topologies.model import Topology
from eldm.topologies.project import Host
from eldm.topologies.readers import native

DELAYS_FILE = "delays.json"
"""The file in a lab's folder that always holds the delay of each arc, injections included."""


@dataclass(frozen=True)
class Specification:
    """A lab, as the process that starts it describes it to the supervisor."""

    topology: Topology
    """The network with its delays, its switches' addresses, and each first host as a monitor."""
    switch: str
    hosts: Sequence[Host]
    agents: Mapping[str, str]
    """The gRPC address of the agent at each switch that has one."""
    helpers: Sequence[str]
    """The prefixes that pings are sent to, for which every host needs a route."""
    clock_ppm: float
    bmv2_flags: Sequence[str]
    working_folder: str
    """The owner's current folder, in which BMv2 writes any files that its flags name."""
    seed: int | None

    def to_document(self) -> dict[str, Any]:
        """Convert the specification to JSON data."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        hosts = list(map(asdict, self.hosts))
        return plain | {"topology": native.to_document(self.topology), "hosts": hosts}


def read_specification(document: dict[str, Any]) -> Specification:
    """Convert what `Specification.to_document` returned back to a specification."""
    topology = native.read_native(document["topology"], "lab")
    hosts = [replace(Host(**x), commands=tuple(x["commands"])) for x in document["hosts"]]
    return replace(Specification(**document), topology=topology, hosts=hosts)
