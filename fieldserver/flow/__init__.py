"""Image sequences for the tiles: simulated clouds, recorded frames and their starting flows."""
