"""From an instrument's files to corrected line integrals.

A module of `readers` turns a format into a `RawScan`. `opening` adds what the user said, assumes the rest, and makes a
`Scan`, which applies the `corrections` to any block that is asked for.
"""
