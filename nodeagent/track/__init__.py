"""Tracks from the times at which objects cross lines that nobody has surveyed (Plarre and Kumar)."""
