"""CHECK and Steps 0 to 5. The engine sees an oracle only, and prints nothing."""
