"""Association and reconstruction. Nothing here reads or writes files or databases."""
