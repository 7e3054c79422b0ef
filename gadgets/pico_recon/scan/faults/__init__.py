"""Faults of the receiver that show in a frame's raw readouts. They are named, and not mended."""
