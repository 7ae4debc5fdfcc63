"""Time stamps as people write them, their zones, and a common step."""
