"""From fragments as they were stored to fragments that a model can take. `stages` lists the steps."""
