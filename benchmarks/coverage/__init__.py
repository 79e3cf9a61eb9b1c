"""How often the credible intervals of `pr.Model` cover, beside the usual robust intervals."""
