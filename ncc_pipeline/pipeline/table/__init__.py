"""Feeding a stream from the user's own table.

`feed` says how the table is read, `intake` finds its new rows, `tracks` makes fragments of them, and `survey` says
what the table holds that the stream does not.
"""
