"""`compare`: whether fits are nested, and the likelihood-ratio tests between them."""
