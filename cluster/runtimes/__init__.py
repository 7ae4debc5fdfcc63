"""The places a replay can run: this process, ZeroMQ processes or Ray actors."""
