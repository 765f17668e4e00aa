"""The public functions and what they return: signatures and docstrings. `requests/` does the checking."""
