"""Separate hosts on one Linux machine, for the multi-host tests. Needs root."""
