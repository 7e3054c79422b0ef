"""Pulseq sequences, and the scans that they made.

`file.py` and `sequence.py` take a `.seq` file to a record of its ADCs. `plan.py` finds the images
and their grid in that record, without any data. `scan.py` lays the plan over a scan's readouts.
"""
