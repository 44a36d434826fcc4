"""Looking after streams and their database: creating, describing, exporting, backing up and pruning them."""
