"""Programs for trying and testing the project from a checkout. They are not installed."""
