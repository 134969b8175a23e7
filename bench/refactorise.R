# usage: refactorise.R FILE. Appends the times of supernodal CHOLMOD's numeric factorisation to BENCH_RECORD.
# The file has the number of entries of an upper triangle, and then their rows, columns and values.
library(Matrix)
record <- function(line) cat(line, "\n", sep = "", file = Sys.getenv("BENCH_RECORD"), append = TRUE)
file <- file(commandArgs(TRUE)[1], "rb")
count <- readBin(file, "integer")
rows <- readBin(file, "integer", count)
columns <- readBin(file, "integer", count)
equations <- sparseMatrix(rows, columns, x = readBin(file, "double", count), index1 = FALSE, symmetric = TRUE)
close(file)
record('{"started": true}')
factor <- Cholesky(equations, perm = TRUE, LDL = FALSE, super = TRUE)
record(sprintf('{"factor_entries": %.0f}', sum(as.numeric(factor@colcount))))
spent <- 0
for (run in 1:5) {
  seconds <- system.time(update(factor, equations))[["elapsed"]]
  record(sprintf('{"seconds": %.6f}', seconds))
  spent <- spent + seconds
  if (spent >= as.numeric(Sys.getenv("BENCH_BUDGET"))) break
}
