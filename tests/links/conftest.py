import pytest

from lambdaloop.rig.proxy import FaultProxy
from tests.peers.node_opcua import node_server


@pytest.fixture(scope="session")
def shared_server():
    with node_server() as server:
        server.start()
        yield server


@pytest.fixture
def server(shared_server):
    """node-opcua with no security and no tags yet."""
    shared_server.ask("reset")
    return shared_server


@pytest.fixture
def proxy(server):
    with FaultProxy(server.port) as proxy:
        yield proxy
