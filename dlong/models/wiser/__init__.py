"""WiSER: within-subject variance estimation by robust regression (German, Sinsheimer, Zhou and Zhou, 2022)."""
