"""Methods that sweep over the rows of A, one row or one subset at a time: ART, OS-SART and CARP."""
