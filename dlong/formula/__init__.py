"""From formula text to design columns. Nothing here evaluates text as code."""
