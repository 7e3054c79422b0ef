"""A user's method that takes each operator of its encoding, and whose matrix is known."""


def gridded_twice(kspace, encoding):
    """AᴴWA AᴴW b."""
    image = encoding.adjoint(encoding.weights * kspace)
    return encoding.adjoint(encoding.weights * encoding.forward(image))
