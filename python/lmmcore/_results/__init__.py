"""A solution of the core under the formula's names: tables, parameters, predictions and notes."""
