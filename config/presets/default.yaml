# Every setting at its default. docs/settings.md lists the keys.
