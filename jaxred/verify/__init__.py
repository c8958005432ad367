"""The researcher's instruments: checks of derivatives, curvature and optimality, and races.

Everything here takes a `Problem` from `prepare`, runs compiled programs from the host, and returns
a record that prints as a table.
"""
