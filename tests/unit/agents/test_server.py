"""The agent's gRPC server and its manager, with no raw socket."""

from eldm.agents.agent_pb2 import Description
from eldm.agents.client.manager import Manager
from eldm.agents.sender.server import Agent, serve
from eldm.common.rpc import Tls
from tests.support.helpers import eventually, loopback_flows


def test_a_dead_agent_is_an_error_and_not_loss(tmp_path):
    with Manager([f"unix:{tmp_path}/nobody"]) as manager:
        result = manager.round(loopback_flows("127.0.0.2"), interval_ms=1)
    assert not result.samples.rtt_ms and "no agent answers" in result.errors[0]


def test_it_does_not_listen_beyond_loopback_without_tls(cli):
    cli("agent", "--interface", "lo", "--listen", "0.0.0.0:9811").refused("--tls-ca", "--insecure")
    cli("agent", "--interface", "lo", "--tls-ca", "x").refused("all of")


class Described(Agent):
    """Describes itself with no raw socket, so that the server can run unprivileged."""

    def __init__(self):
        pass

    def describe(self, _request, _context):
        return Description(address="127.0.0.1")


def test_mutual_tls(certificates):
    def tls(name):
        return Tls(
            certificates / "ca.pem", certificates / f"{name}.pem", certificates / f"{name}.key"
        )

    server, port = serve(Described(), "127.0.0.1:0", tls("ours"))
    try:
        with Manager([f"127.0.0.1:{port}"], tls("ours")) as manager:
            eventually(lambda: manager.describe()[0])
            # Like an agent of the first release, it names no MTU, and would ignore the size.
            assert (
                "too old" in manager.round(loopback_flows("127.0.0.2"), 1, 1, 1000, 1500).errors[0]
            )
        for credentials in (None, tls("stranger")):
            with Manager([f"127.0.0.1:{port}"], credentials) as manager:
                assert not manager.describe()[0]
    finally:
        server.stop(0)
