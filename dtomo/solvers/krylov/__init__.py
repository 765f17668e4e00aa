"""Methods that search a Krylov subspace, such as CGLS, LSQR and GMRES, and the bases that they share."""
