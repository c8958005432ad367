"""What is feasible: coordinates for the methods, and the host's work before and after a fit."""
