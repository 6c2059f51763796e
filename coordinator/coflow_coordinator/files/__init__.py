"""Coflows of files: their hosts and sizes are found before admission, and their agents are told."""
