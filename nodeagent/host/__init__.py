"""Steps an agent and applies link faults, with no socket, clock or thread."""
