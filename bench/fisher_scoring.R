# For fisher_scoring.py: Rscript fisher_scoring.R TABLE.csv FORMULA
# Prints, for ML and then REML, the seconds in optimizeLmer, its evaluations and the criterion.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
invisible(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))
for (restricted in c(FALSE, TRUE)) {
  criterion <- do.call(mkLmerDevfun, lFormula(as.formula(arguments[2]), table, REML = restricted))
  seconds <- system.time(found <- optimizeLmer(criterion, calc.derivs = FALSE))[["elapsed"]]
  cat(seconds, found$feval, format(found$fval, digits = 15), "\n")
}
