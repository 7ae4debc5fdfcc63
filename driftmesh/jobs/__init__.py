"""The jobs a network can do. Each turns a scenario into a network, and a finished run into results."""
