"""The one loop: relax, step, stop, checkpoint, report. It sees only scalars, and does not know which method runs."""
