"""From (x, order, accuracy) to a value and its error bound, with counts and costs."""
