"""Finding how far the stage has moved each frame, for `--align`."""
