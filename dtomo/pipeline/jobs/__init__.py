"""The jobs: each is planned, can be pickled and sent to a scheduler, and runs the same there as here."""
