"""Writing results: to a job's store, and from there to other formats."""
