"""Many fits of one design: to the columns of a matrix, or to random replicates."""
