"""Free motion on the ground. It works in metres."""
