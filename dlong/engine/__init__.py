"""Running steps over partitions and adding their summaries."""
