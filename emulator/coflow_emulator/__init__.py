"""The emulator: starts a testbed and replays a workload on it."""
