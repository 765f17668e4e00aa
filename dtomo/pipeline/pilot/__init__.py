"""The pilot: a solve of a few rows, which decides for the whole scan when to stop and how strongly to smooth."""
