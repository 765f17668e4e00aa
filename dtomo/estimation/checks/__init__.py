"""Checks for the faults that an expert would notice in a scan, one check a file.

Each check looks at a `FileSubscan`, and yields a `Finding` for each fault that it sees there. `stage` lists the checks,
runs them in turn, and applies their mends to the `Scan`.
"""
