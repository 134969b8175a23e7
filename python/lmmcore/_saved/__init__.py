"""A fit in a file. docs/file-format.md has the format, and tests/saved/ the files that must always open.

A fit becomes a record of dicts, lists, numbers, text and arrays, and `archive` turns that into a zip. Each
other module writes one part of the record and reads it back. The core does so for the estimates.
"""
