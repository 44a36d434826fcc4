"""Learning settings from fragments alone, and noticing when fragments contradict their settings."""
