"""Matrices, tensors, polynomials and their subproblems. Nothing here calls a function."""
