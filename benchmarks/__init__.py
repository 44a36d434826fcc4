"""Accuracy and speed, measured by `make accuracy` and `make bench`."""
