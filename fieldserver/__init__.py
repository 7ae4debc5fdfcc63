"""The worlds, simulated or played from arrays, and the server that streams their samples."""
