"""Quadratics on a ball or with a cubic penalty, with a solver for each form of matrix."""
