"""Feasible sets and the methods, all behind one loop."""
