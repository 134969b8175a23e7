"""Tests of a fit: small matrices in, tables out."""
