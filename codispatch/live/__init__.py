"""Operate a real site. docs/live-safety.md explains how the safety loop protects the fuse."""
