"""A frame's readouts to k-space on a grid or along a trajectory."""
