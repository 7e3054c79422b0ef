"""The product of `convolution.py`, compiled for a CPU. Start reading at `passes.py`."""
