"""Writing results, whatever the job: the output folder, its file formats, and the hand-over to pysteps."""
