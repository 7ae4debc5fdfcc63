"""The track job: objects crossing tripwires that calibrate themselves."""
