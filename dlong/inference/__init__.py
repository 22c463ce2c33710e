"""What follows from an estimate: tests and intervals, the sandwich, marginal means, and comparisons of likelihoods."""
