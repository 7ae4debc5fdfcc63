"""Dense motion from images: ensemble Kalman filters whose nodes are tiles of the image."""
