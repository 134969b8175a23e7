"""The parameters of a fit, with their Wald and profile intervals."""
