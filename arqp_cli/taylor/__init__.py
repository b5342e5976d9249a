"""Derivative tensors, Taylor polynomials and the regularized model."""
