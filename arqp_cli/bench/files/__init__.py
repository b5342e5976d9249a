"""The files that a user gives and keeps: lists, starts, result tables and histories."""
