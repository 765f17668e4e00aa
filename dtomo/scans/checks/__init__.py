"""What an expert would notice in a scan before solving it, one check a file.

`scan_sample` reads a bounded part of the scan. Each check looks at that, and yields a `Finding` for each fault.
`stage` lists the checks, runs them in turn, and applies their mends to the `Scan`.
"""
