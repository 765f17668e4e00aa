"""Everything that is estimated from a scan: its axis, roll, alignment, hardening and faults, and a solver's settings.

Estimates are made on a `Subscan`, a small copy of the scan. `statistics` measures its noise and its air, and `trial`
solves it.
"""
