"""The service's own speed. Each figure is a ratio of two times taken in the same run."""
