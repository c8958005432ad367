"""A model written for another simulator: a SPICE subcircuit or C code."""
