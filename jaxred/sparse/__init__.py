"""Shifted solves and the stability test, for matrices of size n."""
