# usage: fit_nlme.R CASE FILE. Appends the time and the REML criterion to BENCH_RECORD.
library(nlme)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[2])
record <- function(line) cat(line, "\n", sep = "", file = Sys.getenv("BENCH_RECORD"), append = TRUE)
record('{"started": true}')
seconds <- system.time({
  fit <- if (arguments[1] == "ar1") {
    lme(y ~ time * arm + x, data, random = ~ time | subject, correlation = corAR1(form = ~ time | subject))
  } else {
    gls(y ~ factor(visit) * arm + baseline, data, correlation = corSymm(form = ~ visit | subject),
        weights = varIdent(form = ~ 1 | visit))
  }
  vcov(fit)
})[["elapsed"]]
record(sprintf('{"criterion": %.6f}', -2 * as.numeric(logLik(fit))))
record(sprintf('{"seconds": %.6f}', seconds))
