"""The bench: many runs in a sweep, their files, and the reports that compare them."""
