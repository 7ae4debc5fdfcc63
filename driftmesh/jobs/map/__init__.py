"""The map job: gliders and relays estimate a field in the ocean."""
