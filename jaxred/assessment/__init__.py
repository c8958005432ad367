"""How good a model is, judged against the system alone and never from the record of its fit.

`scores.py` has the `Assessment`, which defines each error, and `linear.py` works them out for one
linear system. `family.py` and `ranges.py` search a parametric system for its worst points, and
`points.py` compares a model with measured curves.
"""
