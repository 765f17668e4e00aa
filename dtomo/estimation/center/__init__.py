"""Finding the center of rotation, which is the column of the axis, and the direction of rotation."""
