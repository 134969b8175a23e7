"""Tests of the fixed effects, and the errors of predictions."""
