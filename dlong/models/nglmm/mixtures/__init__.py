"""Models with a part that is not normal. Each such part is normal given its mixing variables, which are sampled."""
