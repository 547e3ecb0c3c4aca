"""What the models share that maximise one full likelihood in all their parameters."""
