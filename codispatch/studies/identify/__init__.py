"""The `identify` command: a battery's model from its test logs."""
