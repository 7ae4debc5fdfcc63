"""Live networks, from the operator's side: bundles, installing, the collector and the field server."""
