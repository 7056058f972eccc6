"""Arrays, errors, schemas and plot data, which every other layer uses."""
