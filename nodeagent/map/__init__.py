"""Mapping an ocean field from gliders that meet a relay only when they surface."""
