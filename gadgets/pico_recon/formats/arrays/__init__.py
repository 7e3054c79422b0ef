"""The user's arrays on the image grid: labels, coil maps and field maps."""
