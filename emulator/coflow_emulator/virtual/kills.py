"""Reads `--fault`."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from coflow.errors import InputError

_FAULT = re.compile(r"(coordinator|agent:(?P<port>[0-9]{1,9}))@(?P<at>[0-9.eE+]+)")


@dataclass(frozen=True)
class Kill:
    port: int | None
    """None for the coordinator."""
    at_s: float

    @staticmethod
    def parse(text: str, ports: int) -> Kill:
        match = _FAULT.fullmatch(text)
        try:
            at_s = float(match["at"]) if match else math.nan
        except ValueError:
            at_s = math.nan
        if not (match and math.isfinite(at_s)):
            raise InputError(f"--fault must be coordinator@T or agent:PORT@T, with T from 0 s, not {text!r}")
        port = None if match["port"] is None else int(match["port"])
        if port is not None and port >= ports:
            raise InputError(f"--fault {text}: this fabric has ports 0 to {ports - 1}")
        return Kill(port, at_s)
