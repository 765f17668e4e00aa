"""Methods that step along a weighted gradient of the misfit: SIRT and its relatives, and steepest descent."""
