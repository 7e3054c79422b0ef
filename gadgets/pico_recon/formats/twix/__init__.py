"""Siemens raw data (`.dat`), from VB to XA.

twixtools supplies the binary layouts, the flags, the rotation and the parser of XProtocol. Its
`read_twix` is not used: it keeps objects for every channel of every readout, prints to standard
output, and does not tell a cut file from a whole one.
"""
