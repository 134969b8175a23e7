"""Models on data that is read a chunk at a time: from a callable, or from the partitions of a Dask frame.

passes      runs a function over the chunks, merges its results, and sees that the data stays the same
transforms  first passes, only if the formula needs them: what `scale`, `poly` or `relevel` learn
survey      the next pass: the rows in use, and a `specimen` of them that gives the columns their meaning
reduced     the last pass: compressed rows
gathered    an ordinary design on the compressed rows
cluster     the same passes as Dask tasks, and results that stay on the workers
shards      a sharded design, from the rows that `dealing` sends to each shard by their outermost group
levels      the labels of the shards' levels; `residuals` numbers their visits and strata alike
"""
