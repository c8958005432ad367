"""What is feasible. Each kind of model, such as a Laplacian or an RC network, has two halves.

* A `Structure` (`protocol.py`) maps a vector of coordinates to a feasible model. It is all that a
  method sees, and it may be traced by JAX. `Chart` is the one that the built-in kinds share.
* A `ModelClass` (`model_class.py`) does the host's work around a fit: it admits the system, makes
  the start feasible, builds the `Structure`, and prepares the fitted model for the user.

`choice.py` picks the class. `positive.py` is the default one, and the others derive from it.
"""
