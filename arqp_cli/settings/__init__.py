"""What decides a run: the record of settings, their defaults, and the run's identity."""
