"""Fragments in, trajectories out, with no I/O.

Data passes through `preparation`, `association` and `reconstruction`. They ask `models` about the kind of site, and
`calibration` runs them to learn settings.
"""
