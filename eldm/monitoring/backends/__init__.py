"""Backends: the kinds of switch that the service can monitor. base.py has their interface."""

from contextlib import AbstractContextManager, closing

from eldm.controller.controller import SwitchOptions
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.backends.p4runtime import P4RuntimeBackend
from eldm.monitoring.backends.routers import RouterBackend
from eldm.topologies.model import Topology


def backend_class(network: Topology) -> type[Backend]:
    """Return the backend for a network's kind of switch."""
    return RouterBackend if network.is_of_routers else P4RuntimeBackend


def open_backend(network: Topology, options: SwitchOptions) -> AbstractContextManager[Backend]:
    """Create a network's backend, not yet connected, and close it after the `with` block."""
    return closing(backend_class(network).open(network, options))
