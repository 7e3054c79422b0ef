"""Values fitted to a series of frames, voxel by voxel, and their error bars."""
