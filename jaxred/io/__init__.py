"""Files, and conversions to and from other libraries.

`reading.py` recognises the format of a file and hands it to a reader in `matrices/`, `graphs/`,
`netlists/` or `curves/`. A reader takes the file's bytes and an `Account`, and returns a system.
The account holds the user's options, and is where the reader reports all that it did not use.

`results/` saves and loads a `Result`, and `export/` writes its model as SPICE or as C.
"""
