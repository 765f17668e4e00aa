"""The stored formats, all Zarr 3 and JSON, on a file system or at a URL. docs/formats.md describes them."""
