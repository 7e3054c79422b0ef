"""Reports on saved maps, and comparisons of protocols."""
