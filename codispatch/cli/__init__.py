"""The command line. It imports the heavy libraries only in the command that needs them."""
