"""How a testbed is laid out and how fast its clock runs."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from coflow.errors import InputError
from coflow_proto.transport import LOOPBACK, Security

RUNTIMES = ("ray", "local")
_HOST_AND_PORT = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>[0-9]{1,5})")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of a live run. Raises InputError for any that cannot work."""

    speed: float = 1.0
    """Workload seconds per wall second."""
    runtime: str = "ray"
    ray_address: str | None = None
    """An existing Ray cluster. Without one, the run starts a private Ray."""
    listen: str = LOOPBACK
    http_port: int = 0
    security: Security = Security()  # noqa: RUF009 (frozen)
    patience_wall_s: float = 20.0
    """How long a coordinator or an agent may be silent before it counts as lost."""

    def __post_init__(self) -> None:
        if not (math.isfinite(self.speed) and self.speed > 0):
            raise InputError(f"the speed must be a finite number above 0, not {self.speed}")
        if self.runtime not in RUNTIMES:
            raise InputError(f"unknown runtime {self.runtime!r}: choose {' or '.join(RUNTIMES)}")
        if not self.listen:
            raise InputError(f"--listen needs an address of this machine, such as {LOOPBACK}")
        self.security.check_listener(self.listen)
        if self.ray_address is None:
            return
        if self.runtime != "ray":
            raise InputError(f"--ray-address needs --runtime ray, not {self.runtime}")
        # For some other values Ray would start a cluster itself, with none of our precautions.
        match = _HOST_AND_PORT.fullmatch(self.ray_address)
        if not match or int(match["port"]) > 65535:
            raise InputError(f"--ray-address must be the HOST:PORT of a Ray head, not {self.ray_address!r}")
        if self.listens_everywhere:
            raise InputError(
                f"agents cannot dial {self.listen}: give --listen an address that they can reach"
            )

    @property
    def listens_everywhere(self) -> bool:
        return self.listen in ("0.0.0.0", "::")
