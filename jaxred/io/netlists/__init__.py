"""SPICE netlists of resistors and capacitors, read as systems."""
