"""The files of a saved run."""
