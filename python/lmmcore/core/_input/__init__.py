"""What a design is made of: matrices, groupings, terms and residual structures, checked and copied."""
