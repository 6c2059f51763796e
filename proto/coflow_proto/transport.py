"""Channels and servers with the options that both ends must agree on."""

from __future__ import annotations

import ipaddress
import os
import socket
from dataclasses import dataclass

# gRPC reads this when it loads. Its own log lines repeat errors that we report in plain words.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import grpc

from coflow.errors import InputError

MAX_MESSAGE_BYTES = 256 * 2**20
LOOPBACK = "127.0.0.1"

_BOTH_ENDS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    # Pings find a peer that froze or vanished without closing its connection.
    ("grpc.keepalive_time_ms", 5_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
)
_CHANNEL = (
    *_BOTH_ENDS,
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2_000),
)
_SERVER = (
    *_BOTH_ENDS,
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 1_000),
    ("grpc.keepalive_permit_without_calls", 1),
    # Every agent of a large fabric connects at the same moment.
    ("grpc.server.max_pending_requests", 100_000),
    ("grpc.server.max_pending_requests_hard_limit", 100_000),
)


@dataclass(frozen=True)
class Security:
    """What a process may do on the network. By default it listens on loopback only."""

    insecure: bool = False

    def check_listener(self, host: str) -> None:
        if not (self.insecure or is_loopback(host)):
            raise InputError(
                f"anyone who can reach {host} could control this fabric: listen on {LOOPBACK}, "
                "or pass --insecure on a network that you trust"
            )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def open_channel(address: str) -> grpc.aio.Channel:
    """A connection of its own to `address`. Call it on the event loop that will use it."""
    return grpc.aio.insecure_channel(address, options=_CHANNEL)


def open_server(host: str, port: int, security: Security) -> tuple[grpc.aio.Server, int]:
    """A server, not yet started, and the TCP port that it holds. Port 0 takes any free one."""
    security.check_listener(host)
    # gRPC would wrap a larger number round, and listen somewhere else.
    if not 0 <= port <= 65_535:
        raise InputError(f"{port} is not a TCP port: use 1 to 65535, or 0 for any free one")
    server = grpc.aio.server(options=_SERVER)
    try:
        return server, server.add_insecure_port(join_address(host, port))
    except RuntimeError:
        raise cannot_listen(host, port) from None


def cannot_listen(host: str, port: int) -> InputError:
    """The error for a failed bind. gRPC does not say why it failed, so the system is asked again."""
    reason = "the address is in use"
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        reason = os.strerror(error.errno).lower() if error.errno and error.errno > 0 else "unknown host"
    return InputError(
        f"cannot listen on {join_address(host, port)}: {reason}. Choose another port, or 0 for any free one"
    )
