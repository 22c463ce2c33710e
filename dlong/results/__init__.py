"""What a fit offers: tables, tests, predictions, and a file format."""
