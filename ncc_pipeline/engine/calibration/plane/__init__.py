"""What calibration learns of a junction or open ground."""
