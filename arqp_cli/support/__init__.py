"""What any package may use: errors, limits, statuses, paths and processes."""
