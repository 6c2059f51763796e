"""What a process may do on the network, and the credentials that it does it with."""

from __future__ import annotations

import ipaddress
import ssl
from dataclasses import dataclass
from pathlib import Path

from coflow.errors import InputError
from coflow_proto.identity import Identity, format_ports

LOOPBACK = "127.0.0.1"
_REMEDY = "pass --tls with a folder from `coflow certs`, or --insecure on a network that you trust"


@dataclass(frozen=True)
class Credentials:
    """The files with which one holder proves who it is and verifies its peers."""

    authority: Path
    certificate: Path
    key: Path

    def server_context(self) -> ssl.SSLContext:
        """For a listener other than gRPC's. It admits only holders of this fabric's certificates."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(self.authority)
        context.load_cert_chain(self.certificate, self.key)
        return context


@dataclass(frozen=True)
class Security:
    """By default a process listens on and dials loopback only."""

    insecure: bool = False
    """Allow any address, with no encryption or login."""
    tls: Path | None = None
    """A folder from `coflow certs`. Allow any address, with mutual TLS on every connection."""

    def __post_init__(self) -> None:
        if self.tls is not None:
            if self.insecure:
                raise InputError("--tls and --insecure contradict each other: pass one")
            # Child processes may work in another folder.
            object.__setattr__(self, "tls", Path(self.tls).absolute())

    def check_listener(self, host: str) -> None:
        if not self._allows(host):
            raise InputError(
                f"anyone who can reach {host} could control this fabric: listen on {LOOPBACK}, {_REMEDY}"
            )

    def check_peer(self, host: str) -> None:
        if not self._allows(host):
            raise InputError(f"anyone on the way to {host} could read and change what is sent: {_REMEDY}")

    def credentials(self, holder: Identity) -> Credentials | None:
        """The narrowest certificate in the folder that lets one act as `holder`, or None without TLS."""
        if self.tls is None:
            return None
        from coflow_proto import certificates  # slow to load, and of no use without TLS

        name = holder.name
        if holder.role == "agent":
            keys = {path.stem: Identity.named(path.stem) for path in self.tls.glob("agent-*.key")}
            fitting = [(len(held.ports), stem) for stem, held in keys.items() if held and held.covers(holder)]
            if not fitting:
                ports = format_ports(holder.ports)
                raise InputError(
                    f"{self.tls} has no agent's key that covers {ports}: "
                    f"make one with `coflow certs DIR --agent {ports}`"
                )
            name = min(fitting)[1]
        certificates.check(self.tls, name)
        authority = self.tls / f"{certificates.AUTHORITY}.crt"
        return Credentials(authority, self.tls / f"{name}.crt", self.tls / f"{name}.key")

    def _allows(self, host: str) -> bool:
        return self.insecure or self.tls is not None or is_loopback(host)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
