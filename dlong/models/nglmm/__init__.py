"""Mixed models with a continuous-time process for each subject."""
