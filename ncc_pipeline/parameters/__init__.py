"""The settings of each model, declared apart from the engine so that reading them does not load it."""
