"""The staged method: location, scale, shape, and a tail on what is left."""
