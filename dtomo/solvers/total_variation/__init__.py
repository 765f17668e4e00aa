"""Total variation: the method `tv`, the solvers that it chooses from, and their denoisers."""
