"""Sweeps that measure what control costs: `coflow overhead`."""
