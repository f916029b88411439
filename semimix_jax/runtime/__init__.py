"""Running programs: compiling and keeping them, searching starts and bandwidths, and batching."""
