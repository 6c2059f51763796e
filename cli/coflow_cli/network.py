"""The options with which commands find a coordinator and secure their connections."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from coflow_cli.options import within

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 7470
DEFAULT_COORDINATOR = f"{LOOPBACK}:{DEFAULT_PORT}"
DEFAULT_PATIENCE_S = 30.0

tcp_port = within(0, 65535)

Coordinator = Annotated[
    str,
    typer.Option("--coordinator", metavar="HOST:PORT", envvar="COFLOW_COORDINATOR", help="Where it listens."),
]
Tls = Annotated[
    Path | None,
    typer.Option("--tls", metavar="DIR", help="Use mutual TLS, with the files that `coflow certs` made."),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Allow addresses beyond loopback, with no encryption or login.")
]
Patience = Annotated[
    float,
    typer.Option(
        "--patience",
        metavar="SECONDS",
        callback=within(0, 1e7),
        help="How long to wait for a coordinator that has not started, or is starting again.",
    ),
]
