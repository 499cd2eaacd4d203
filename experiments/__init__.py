"""Studies of jaxpl. Run one from the top of the repository with `python -m experiments.NAME`."""
