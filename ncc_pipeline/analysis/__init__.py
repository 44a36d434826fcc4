"""Questions about results: why a link was made, whether it is optimal, and how well it scores."""
