"""Clusters, and the models from which a fit starts.

`clustering.py` and `connected.py` choose a label for each node, and `labels.py` turns labels into a
`Partition`. `aggregation.py` makes a `Start` of that. `kron.py` and `elimination.py` make starts
that keep some nodes and eliminate the rest, and `supplied.py` checks a user's own.
"""
