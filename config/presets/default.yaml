# Changes nothing: every setting keeps its default.
