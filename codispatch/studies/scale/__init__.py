"""The `scale` command: how runs scale with feeders, devices and workers."""
