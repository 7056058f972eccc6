"""From a fit to standard errors, intervals, bands and p-values."""
