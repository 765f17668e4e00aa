"""The text files in which instruments describe a scan. Readers and files of angles both need them."""
