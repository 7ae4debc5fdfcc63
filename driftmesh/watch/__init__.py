"""A live page of a running network, and its metrics."""
