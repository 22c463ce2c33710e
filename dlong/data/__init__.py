"""From the user's tables and files to complete rows, grouped by subject."""
