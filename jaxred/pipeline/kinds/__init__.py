"""A `Task` for each kind of system. `choice.py` says which a system gets."""
