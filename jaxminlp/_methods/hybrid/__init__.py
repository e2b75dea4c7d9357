"""The default method: its stages, and the two schedulers that share out the work."""
