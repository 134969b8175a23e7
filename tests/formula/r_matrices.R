# Writes r_table.csv and r_matrices.json, R's answers for test_against_r.py.
# Run in this folder: Rscript r_matrices.R
suppressMessages({library(lme4); library(splines)})
set.seed(1)
n <- 24
d <- data.frame(
  y = round(rnorm(n), 2), x = round(runif(n, 1, 9), 2), z = round(rnorm(n), 2),
  lambda = round(runif(n, 1, 2), 2), dose.mg = rep(c(2, 10, 5), length.out = n),
  f = sample(rep(c("a", "b", "c"), 8)), h = sample(rep(c("u", "v"), 12)), ok = runif(n) > 0.5,
  g = rep(1:4, each = 6), k = rep(1:2, 12), m = rep(c(1, 1, 2, 2), 6), gappy = round(rnorm(n), 2)
)
d$gappy[c(3, 17)] <- NA
write.csv(d, "r_table.csv", row.names = FALSE, quote = FALSE, na = "")

fixed <- c(
  "x * f", "0 + f + h", "f * h - 1", "(x + z + lambda)^2", "x:z + f + x", "f/x", "f + x %in% f",
  "x * z * lambda - x:z:lambda", "-1 + x + 1", "(x + z):(lambda + dose.mg)", "ok", "0 + ok", "x:ok",
  "I(x^2) + I(-x^2) + I(2^-z) + I(x^2^0.5)", "log(lambda) + log(x, 2) + log(x, base = 10) + sqrt(dose.mg)",
  "I(x %% 2) + I(z %/% 0.3) + I(x / z * 2) + I(x - z - 1)", "I(x > 4) + I(f == 'b') + I(f != \"c\")",
  "I(x > 4 & !ok | z < 0)", "I(f %in% c('a', 'c')) + I(dose.mg %in% 1:5)", "I(gappy > 0 | ok)",
  "ifelse(z > 0, log(abs(z)), 0) + pmax(z, 0) + round(x) + sin(2 * pi * x)", "is.na(gappy)",
  "I(x - mean(x)) + I(z / sd(z)) + I(x / max(x) - median(z))", "scale(x) + scale(z, scale = FALSE)",
  "scale(x, center = FALSE) + scale(z, center = 1, scale = 2)", "scale(x) + scale(gappy)",
  "poly(x, 3)", "poly(x, 2, raw = TRUE)", "poly(x, degree = 2) * h", "poly(x, 2) + gappy",
  "bs(x, df = 5)", "bs(x, knots = c(3, 6), degree = 2)", "ns(x, 3)", "ns(x, df = 1)",
  "ns(x, knots = 5, Boundary.knots = c(3, 7))", "factor(dose.mg)", "as.factor(dose.mg):x",
  "factor(f, levels = c('c', 'a', 'b'))", "factor(dose.mg, labels = c('low', 'mid', 'high'))",
  "relevel(factor(f), ref = 'b')", "0 + relevel(factor(dose.mg), ref = 2)", "ordered(dose.mg)",
  "C(factor(f), sum) * x", "C(factor(f), contr.helmert)", "C(factor(f), contr.SAS)",
  "as.numeric(factor(dose.mg)) + as.numeric(ok) + as.integer(x)", "interaction(f, h)",
  "dummy(f) + x:dummy(h, 'u')", "splines::ns(x, 2) + base::log(lambda)"
)
random <- c(
  "(x | g)", "(0 + x | g)", "(x - 1 | g)", "(x || g)", "(0 + x + z || g)", "(x * z || g)", "(f | g)",
  "(0 + f | g)", "(h || g)", "(ok || g)", "(1 | g/k)", "(1 | g/k/m)", "(1 | g:k)", "(x || g/k)",
  "(1 | g) + (0 + x | g)", "(poly(x, 2) | g)", "(1 | dose.mg)", "(1 | g:h)",
  "(1 | g) - 1", "(gappy | g)", "(0 + dummy(f, 'b') | g)"
)

numbers <- function(v) paste0("[", paste(sprintf("%.12g", v), collapse = ","), "]")
columns <- function(m) paste0("[", paste(apply(m, 2, numbers), collapse = ","), "]")
entry <- function(formula, value) paste0(deparse(formula), ": ", value)
fixed_entry <- function(rhs) entry(rhs, columns(model.matrix(as.formula(paste("y ~", rhs)), d)))
random_entry <- function(rhs) {
  lenient <- lmerControl(check.nobs.vs.nRE = "ignore", check.nobs.vs.nlev = "ignore")
  parsed <- lFormula(as.formula(paste("y ~ x +", rhs)), d, control = lenient)
  terms <- parsed$reTrms
  # A term's size, and Z Z' times the response, do not depend on the order of levels.
  probes <- sapply(terms$Ztlist, function(Zt) c(nrow(Zt), as.vector(crossprod(Zt, Zt %*% parsed$fr$y))))
  entry(rhs, sprintf('{"p": %d, "terms": %s}', ncol(parsed$X), columns(probes)))
}
section <- function(name, entries) sprintf('"%s": {\n%s\n}', name, paste(entries, collapse = ",\n"))
sections <- c(section("fixed", sapply(fixed, fixed_entry)), section("random", sapply(random, random_entry)))
writeLines(paste0("{", paste(sections, collapse = ",\n"), "}"), "r_matrices.json")
