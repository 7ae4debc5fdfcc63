"""Worlds for motion estimation: scalar fields, and the sensors that stand or drive in them."""
