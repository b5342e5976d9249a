"""Other solvers, run on our problems with our counters and judged by true values."""
