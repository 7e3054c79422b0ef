"""The spread between repetitions, against the noise that the maps claim."""
