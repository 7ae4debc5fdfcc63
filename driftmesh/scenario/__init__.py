"""Scenarios: their keys, how they are loaded and overridden, and the built-in ones."""
