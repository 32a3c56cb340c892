"""The `size` command: a study at several battery sizes."""
