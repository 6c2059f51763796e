"""The coordinator in a process of its own, so that it shares a core with nothing else of ours."""

from __future__ import annotations

import asyncio

from coflow_coordinator.settings import Settings
from coflow_emulator.child import START_WALL_S, Child
from coflow_emulator.child_main import Parent
from coflow_emulator.options import RunOptions
from coflow_emulator.parts import Endpoints
from coflow_emulator.tuning import allow_many_connections, rare_garbage_collection


class CoordinatorProcess:
    def __init__(self, settings: Settings, options: RunOptions) -> None:
        self._configuration = settings, options
        self._child = Child("the coordinator", __name__)

    async def start(self) -> Endpoints:
        endpoints: Endpoints = await self._child.ask(self._configuration, START_WALL_S)
        return endpoints

    async def close(self) -> None:
        await self._child.close()


def serve(parent: Parent) -> None:
    """The child's side."""
    from coflow_coordinator.server import Server

    async def run(settings: Settings, options: RunOptions) -> None:
        server = Server(settings, host=options.listen, http_port=options.http_port, security=options.security)
        with rare_garbage_collection():
            parent.send(Endpoints(server.address, server.http_url))
            await server.run()

    allow_many_connections()
    asyncio.run(run(*parent.receive()))
