"""What preparation, association and reconstruction ask of a kind of site. `presets` names the model of each."""
