"""The `compare` command: variants of a study side by side."""
