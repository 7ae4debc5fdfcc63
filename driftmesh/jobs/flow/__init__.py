"""The flow job: dense motion, with its uncertainty, from a sequence of images."""
