"""A pair's likelihood: any row density, integrated over the pair's random effects."""
