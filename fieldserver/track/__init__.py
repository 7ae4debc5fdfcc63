"""Light barriers and the objects that cross them, simulated or from a log."""
