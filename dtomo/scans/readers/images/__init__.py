"""Reading the pixels of image files, and telling from their names which files belong together."""
