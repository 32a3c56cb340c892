"""The cases of benchmarks/papers.py: a module for each paper."""
