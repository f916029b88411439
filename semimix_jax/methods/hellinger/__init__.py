"""An unknown symmetric density: by minimum profile Hellinger distance, or as a kernel estimate inside EM."""
