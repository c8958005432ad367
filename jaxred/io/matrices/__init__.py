"""Files that hold named matrices.

Reading one has two stages. A container gives its variables by name: `containers.py` does that for
one file, and `file_sets.py` for a file for each matrix. Then `meaning.py` decides whether they are
a system, a Markov chain or a graph, and `leftovers.py` accounts for those that were not used.
"""
