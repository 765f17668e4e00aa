"""One method a file. A solver is vector arithmetic: it does not stop, print, store, or know where blocks are."""
