"""Full systems and reduced models: what they are, how they are checked, and built-in examples.

A `System` is large and sparse, and checks its input. A `Model` is three small dense matrices, and
checks nothing. Start reading at `shifted_system.py`, which turns a system into the stable one that
is reduced, and at `time_domain.py`, which lets one code serve continuous and discrete time.
"""
