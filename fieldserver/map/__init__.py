"""Oceans, and the gliders that sample them."""
