"""Finding the roll: the angle by which the rotation axis leans in the detector's plane."""
