# Writes r_table.csv and r_matrices.json, R's answers for test_against_r.py.
# Run in this folder: Rscript r_matrices.R
suppressMessages({library(lme4); library(splines); library(MASS)})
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
  "dummy(f) + x:dummy(h, 'u')", "splines::ns(x, 2) + base::log(lambda)",
  "cut(x, c(0, 4, 6, 10))", "cut(x, 3) * h", "cut(x, breaks = c(-Inf, 4.5, Inf), right = FALSE)",
  "cut(x, quantile(x), include.lowest = TRUE)", "cut(x, quantile(x, 0:3 / 3), include.lowest = T)",
  "cut(dose.mg, c(2, 5, 10), right = FALSE, include.lowest = TRUE)", "cut(x, seq(0, 9, by = 3), labels = FALSE)",
  "cut(x, c(0, 4, 6, 10), labels = c('lo', 'mid', 'hi'), ordered_result = TRUE)", "cut(gappy, 2)",
  "as.numeric(cut(x, c(-1, 0, 4, 10))) + findInterval(x, c(3, 4.5))",
  "relevel(cut(x, c(0, 4, 6, 10)), ref = '(4,6]')", "cut(z, seq(-2, 2, length.out = 4))",
  "I(x - ave(x, g)) + ave(x, g)", "ave(x, f, h, FUN = median) + ave(z, g, FUN = sd) + ave(x, ok, FUN = length)",
  "ave(gappy, g, FUN = function(v) mean(v, na.rm = TRUE))", "I(x - ave(x)) + ave(x, k, FUN = max)",
  "(x > 4) + (f == 'b'):z", "(x > 4 & ok) + (!ok)", "x %% 2 + z %/% 1", "(x > median(x)) * h",
  "ifelse(f == 'a', 'p', 'q')", "ifelse(x < 3, 'lo', ifelse(x < 6, 'mid', 'hi'))", "ifelse(ok, f, 'none')",
  "ifelse(z > 1, NA, h)", "ifelse(gappy > 0, 'up', 0)", "factor(ifelse(ok, 'y', 'n'), levels = c('y', 'n'))",
  "I(f == ifelse(ok, 'a', 'b'))", "paste(f, h)", "paste0('k', k) + toupper(f)", "substr(paste(h, f, sep = ''), 1, 1)",
  "interaction(f, h, sep = '_', lex.order = TRUE)", "addNA(factor(gappy > 0))", "factor(gappy > 0, exclude = NULL)",
  "factor(f, labels = c('p', 'p', 'q'))", "factor(f, labels = 'L')", "factor(f, levels = unique(f))",
  "factor(f, levels = rev(levels(factor(f))))", "factor(dose.mg, levels = sort(unique(dose.mg), decreasing = TRUE))",
  "C(factor(f), contr.sum(3))", "C(factor(f), contr.helmert(3)) * x", "C(factor(f), contr.poly(3))",
  "C(factor(f), contr.treatment(3, base = 2))", "C(factor(f), contr.treatment, base = 3)", "C(factor(f), base = 2)",
  "C(factor(f), 'contr.sum')", "C(factor(f), MASS::contr.sdif(3))", "C(factor(f), contr.SAS(3))",
  "C(factor(dose.mg), contr.poly(3, scores = c(2, 5, 10)))", "C(factor(f), poly, 1)", "C(factor(f), sum, how.many = 1)",
  "C(factor(h), contr.sum(2) / 2)", "C(factor(h), -contr.sum(2))", "C(factor(f), contr.treatment(3) - 1 / 3)",
  "C(factor(h), c(-0.5, 0.5)) * x", "C(factor(h), c(-1, 1) / 2)", "C(factor(f), c(-1, 0, 1))",
  "C(factor(f), c(-1, 0, 1), 1) * x", "C(factor(f), cbind(lin = c(-1, 0, 1), quad = c(1, -2, 1)))",
  "C(factor(f), matrix(c(-2, 1, 1, 0, -1, 1), ncol = 2))", "C(factor(f), matrix(c(-2, 0, 1, -1, 1, 1), 3, byrow = TRUE))",
  "C(factor(f), ginv(rbind(c(-1, 1, 0), c(0, -1, 1))))", "C(factor(f), t(rbind(c(-1, 1, 0), c(0, -1, 1))))",
  "C(factor(f), solve(rbind(1 / 3, c(-1, 1, 0), c(0, -1, 1)))[, -1])", "0 + C(factor(f), c(-1, 0, 1), 1)",
  "C(factor(f), contr.sum(nlevels(factor(f))))", "C(factor(f), contr.sum(levels(factor(f))))",
  "C(factor(f), cbind(c(2, rep(-1, 2)), c(0, 1, -1)))",
  "cbind(x, z) + rowMeans(cbind(x, gappy), na.rm = TRUE)", "scale(x)[, 1] + poly(z, 3)[, 2:3] + c(scale(lambda))",
  "as.vector(scale(x)) + as.numeric(scale(z))", "poly(x, z, degree = 2)", "polym(x, z, lambda, degree = 2, raw = TRUE)",
  "poly(x, deg = 2)", "ns(x, knots = quantile(x, c(0.3, 0.6)), Boundary.knots = range(x))",
  "bs(log(x), knots = log(c(3, 6)))", "I(x / IQR(x)) + I(z / mad(z)) + I(lambda / sum(lambda)) + I(x^2 / var(x) / length(x))",
  "scale(x, center = min(x), scale = 2 * sd(x))", "qlogis(x / 10) + plogis(z) + qnorm(x / 10) + pnorm(z) + lgamma(x)",
  "atanh(x / 10) + atan2(z, x) + pmax(gappy, 0, na.rm = TRUE) + as.logical(k - 1)",
  "I(x - mean(x[k == 1])) + I(z / sd(z[f != 'a'])) + I(lambda - weighted.mean(lambda, x))",
  "factor(g, labels = paste0('V', 1:4))", "factor(levels = c(10, 2, 5), dose.mg)", "cut(x = x, 2) + ifelse(test = ok, z, 0)",
  "cut(x, breaks = c(lo = 0, mid = 5, hi = 10))", "interaction(list(f, h))", "!(f %in% c('a', 'b'))",
  "replace(z, z < 0, 0) + replace(gappy, is.na(gappy), 1) + xor(ok, z > 0) + complete.cases(gappy)",
  "signif(x * 100, 2) + signif(z / 7, 1) + factorial(g) + startsWith(f, 'a')",
  "C(factor(f), cbind('a b' = c(-2, 1, 1), `c d` = c(0, -1, 1)))",
  "round(x, 1) + round(z, digits = 1) + round(gappy / 2, 2) + round(x * 50, -1)", "sinpi(g / 2) + cospi(x)",
  "I((x - range(x)[1]) / diff(range(x))) + I(z > quantile(z)[[2]])", "I(gappy - mean(na.omit(gappy)))",
  "factor(g, labels = LETTERS[1:4]) + factor(dose.mg, labels = month.abb[-(1:9)])",
  "relevel(factor(f), levels(factor(f))[3])", "relevel(interaction(f, h), ref = 'b.v')",
  "cut(dose.mg, unique(quantile(dose.mg)), include.lowest = TRUE)", "findInterval(g, 2:3, left.open = TRUE)",
  "C(factor(dose.mg), contr.poly, scores = c(2, 5, 10))", "C(factor(f), contr.helmert(3)[, 2:1])",
  "C(factor(h), as.matrix(c(-1, 1))) + unclass(factor(f))", "addNA(factor(gappy > 0), ifany = TRUE)",
  "grepl('[AB]', f, ignore.case = TRUE) + grepl('.', x, fixed = TRUE) + nchar(dose.mg)",
  "as.numeric(sub('[a-z]', '', paste0(f, g))) + gsub(x = paste0(f, h, f), 'a|b', '') + substring(paste0(h, k), 2)",
  "ave(x, g, FUN = \\(v) median(v))", "ave(x, g, FUN = function(v) v - mean(v)) + ave(x, g)",
  "ave(gappy + 1, g, k, FUN = function(x) -(x - mean(x, na.rm = TRUE)) / (2 * sd(x, na.rm = T)))",
  "C(factor(f), diag(3)[, -2]) + C(factor(h), contr.sum(2, contrasts = TRUE))"
)
random <- c(
  "(x | g)", "(0 + x | g)", "(x - 1 | g)", "(x || g)", "(0 + x + z || g)", "(x * z || g)", "(f | g)",
  "(0 + f | g)", "(h || g)", "(ok || g)", "(1 | g/k)", "(1 | g/k/m)", "(1 | g:k)", "(x || g/k)",
  "(1 | g) + (0 + x | g)", "(poly(x, 2) | g)", "(1 | dose.mg)", "(1 | g:h)",
  "(1 | g) - 1", "(gappy | g)", "(0 + dummy(f, 'b') | g)", "(x > 4 | g)"
)

numbers <- function(v) paste0("[", paste(sprintf("%.12g", v), collapse = ","), "]")
columns <- function(m) paste0("[", paste(apply(m, 2, numbers), collapse = ","), "]")
entry <- function(formula, value) paste0(deparse(formula, 500), ": ", value)
fixed_entry <- function(rhs) entry(rhs, columns(model.matrix(as.formula(paste("y ~", rhs)), d)))
random_entry <- function(rhs) {
  lenient <- lmerControl(check.nobs.vs.nRE = "ignore", check.nobs.vs.nlev = "ignore")
  parsed <- lFormula(as.formula(paste("y ~ x +", rhs)), d, control = lenient)
  terms <- parsed$reTrms
  # A term's size, and Z Z' times the response, do not depend on the order of levels.
  probes <- sapply(terms$Ztlist, function(Zt) c(nrow(Zt), as.vector(crossprod(Zt, Zt %*% parsed$fr$y))))
  entry(rhs, sprintf('{"p": %d, "terms": %s}', ncol(parsed$X), columns(probes)))
}
named <- grep("^cut[(][^*+]*$", fixed, value = TRUE)
levels_entry <- function(rhs) entry(rhs, paste0("[", toString(sapply(levels(eval(str2lang(rhs), d)), deparse)), "]"))
section <- function(name, entries) sprintf('"%s": {\n%s\n}', name, paste(entries, collapse = ",\n"))
sections <- c(section("fixed", sapply(fixed, fixed_entry)), section("random", sapply(random, random_entry)))
sections <- c(sections, section("levels", sapply(named, levels_entry)))
writeLines(paste0("{", paste(sections, collapse = ",\n"), "}"), "r_matrices.json")
