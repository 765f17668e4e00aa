"""Jobs on the Dask scheduler, and the dashboard's page for them."""
