"""Studies: one fit across sites that share only summaries, through signed files in a folder."""
