# Changes nothing: every setting keeps its default. docs/settings.md lists them.
