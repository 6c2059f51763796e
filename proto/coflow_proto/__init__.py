"""The gRPC protocol between clients, the coordinator and agents."""
