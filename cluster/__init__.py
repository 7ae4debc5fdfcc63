"""Runs a network of agents somewhere. It knows no job, file format or page."""
