"""One file for each format that holds a scan. Each has a `read` that returns a `RawScan`."""
