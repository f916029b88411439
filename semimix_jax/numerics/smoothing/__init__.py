"""Kernels, grids, binning and density estimates."""
