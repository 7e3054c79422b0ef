"""Output as classic DICOM MR images. Only `dataset.py` imports pydicom when it is loaded."""
