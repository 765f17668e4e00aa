"""One method a file: its iteration, the options that it takes, the memory that it needs, its relaxation and its stop.

An iteration is vector arithmetic. It does not loop, print, store, or know where its blocks are.
"""
