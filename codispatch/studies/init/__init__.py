"""The `init` command: a first study around a user's files."""
