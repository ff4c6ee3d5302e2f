"""Collective spin, permutationally invariant states and targets."""
