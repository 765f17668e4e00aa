"""Planning a run: how its problem is cut, where its state lives, and what that costs."""
