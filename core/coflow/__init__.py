"""Coflow scheduling: workloads, the ordering LP, policies and an exact simulator."""
