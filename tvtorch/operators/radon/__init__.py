"""The projections of X-ray tomography."""
