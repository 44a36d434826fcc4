"""The costs of the circulation graph, as negative log-likelihood ratios."""
