"""The lean variant. docs/lean.md numbers its departures, and gives the argument for each."""
