"""Minimize a polynomial on a ball or a regularized model, and bound the measures φ_j."""
