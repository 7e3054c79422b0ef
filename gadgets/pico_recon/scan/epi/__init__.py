"""Echo-planar readouts to plain Cartesian lines."""
