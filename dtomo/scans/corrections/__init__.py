"""Corrections of a scan's values, one a file. `correction` says what one is, and `registry` in which order they apply.

`blanks` is no such correction: it fills in views and rows once the whole sinogram is stored.
"""
