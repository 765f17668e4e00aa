"""The ways to find the center of rotation, which is the column of the axis. `axis_search` chooses among them."""
