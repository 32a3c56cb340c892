"""Other tools' network files, read through pandapower's importers and checked for what these lose."""
