"""Drives an agent: links, faults, clocks and sockets."""
