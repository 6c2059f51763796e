"""Speed and memory, measured side by side in one run. Start with `make bench`."""
