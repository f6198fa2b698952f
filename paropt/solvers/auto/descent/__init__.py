"""Quasi-Newton descents on finite differences: for smooth functions and curved valleys."""
