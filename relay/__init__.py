"""Relays: nodes without a sensor, which carry what others know across intermittent links."""
