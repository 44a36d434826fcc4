"""Boxes in a video. It measures in box heights, so the size of the image does not matter."""
