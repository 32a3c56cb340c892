"""Operate a real site. docs/live-safety.md explains how the parts guard the fuse."""
