import asyncio
import socket

import pytest

from coflow.errors import InputError
from coflow_proto.transport import LOOPBACK, Security, join_address, open_channel, open_server
from coflow_proto.v1 import agent_pb2 as pb
from coflow_proto.v1 import agent_pb2_grpc as rpc


class Counting(rpc.LinkServiceServicer):
    def __init__(self):
        self.sizes, self.peers = [], set()

    async def Carry(self, request_iterator, context):
        self.peers.add(context.peer())
        self.sizes += [len(request.bursts) async for request in request_iterator]
        return pb.CarryResponse()


def send_on_two_channels(size):
    async def main():
        server, port = open_server(LOOPBACK, 0, Security())
        rpc.add_LinkServiceServicer_to_server(service := Counting(), server)
        await server.start()
        address = join_address(LOOPBACK, port)
        try:
            async with open_channel(address) as first, open_channel(address) as second:
                for channel in first, second:
                    await rpc.LinkServiceStub(channel).Carry(
                        [pb.CarryRequest(bursts=bytes(size))], timeout=30
                    )
        finally:
            await server.stop(None)
        return service

    return asyncio.run(main())


def listen(port):
    async def main():
        open_server(LOOPBACK, port, Security())

    asyncio.run(main())


def test_a_message_may_exceed_grpcs_default_limit():
    assert send_on_two_channels(5 * 2**20).sizes == [5 * 2**20] * 2


def test_each_channel_is_a_connection_of_its_own():
    assert len(send_on_two_channels(1).peers) == 2


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_listening_beyond_loopback_must_be_asked_for(host):
    with pytest.raises(InputError, match="--insecure"):
        Security().check_listener(host)
    Security(insecure=True).check_listener(host)


def test_a_server_asks_the_guard_before_it_binds():
    class Strict(Security):
        def check_listener(self, host):
            raise InputError(f"not {host}")

    with pytest.raises(InputError, match=f"not {LOOPBACK}"):
        open_server(LOOPBACK, 0, Strict())


@pytest.mark.parametrize(
    ("host", "address"), [("127.0.0.2", "127.0.0.2:80"), ("::1", "[::1]:80"), ("localhost", "localhost:80")]
)
def test_loopback_is_allowed_however_it_is_spelt(host, address):
    Security().check_listener(host)
    assert join_address(host, 80) == address


def test_a_port_in_use_is_refused_even_if_its_holder_would_share():
    with socket.create_server((LOOPBACK, 0), reuse_port=True) as holder:
        port = holder.getsockname()[1]
        with pytest.raises(InputError, match=f"{LOOPBACK}:{port}: address already in use. Choose another"):
            listen(port)


@pytest.mark.parametrize("port", [-1, 65_536])
def test_a_number_that_is_no_port_is_refused(port):
    with pytest.raises(InputError, match="not a TCP port"):
        listen(port)
