"""The eager entry points: fitting, resampling, testing and selecting."""
