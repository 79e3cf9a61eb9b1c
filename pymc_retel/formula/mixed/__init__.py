"""The likelihood of a model with pooled effects, and how its effects are sampled."""
