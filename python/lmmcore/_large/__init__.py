"""Models on data that is read a chunk at a time: from a callable, or from the partitions of a Dask frame.

passes      runs a function over the chunks, merges its results, and sees that the data stays the same
transforms  first passes, only if the formula needs them: what `scale`, `poly` or `relevel` learn
survey      the next pass: the rows in use, and a `specimen` of them that gives the columns their meaning
reduced     the last pass: compressed rows
problem     an ordinary design on the compressed rows
cluster     the same passes as Dask tasks; with one grouping, `shards` keeps the levels on the workers
"""
