"""Sylvester solves, the objective and its derivative rules."""
