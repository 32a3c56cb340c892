"""The control laws that follow a committed plan."""
