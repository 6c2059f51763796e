"""The `coflow` command."""
