"""The world around the nodes: simulated fields, recorded files and the server that streams them."""
