"""The commands and their views. Numerics are imported only when a command runs."""
