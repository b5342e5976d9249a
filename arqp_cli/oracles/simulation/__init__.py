"""The oracle of an `Adjustable`: which level to call, and what error each level leaves."""
