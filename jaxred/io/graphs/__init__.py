"""Graphs, from edge lists, adjacency matrices, graph files and networkx.

Each reader gives its edges to `network.py`, which makes a system of flow or consensus on them.
Formats with attributes go through the `Graph` of `attributes.py` first.
"""
