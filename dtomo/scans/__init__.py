"""From an instrument's files to corrected line integrals: one reader a format, and the corrections."""
