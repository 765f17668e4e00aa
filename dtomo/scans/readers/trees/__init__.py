"""Finding a scan in a tree of datasets, as HDF5, Zarr and MATLAB files hold them."""
