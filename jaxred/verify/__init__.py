"""Derivative checks and the Lipschitz audit."""
