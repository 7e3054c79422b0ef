"""Scan → frames → images, then maps. The results are in no file format."""
