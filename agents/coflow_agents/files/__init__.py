"""Real files as the bytes of flows, kept under one root."""
