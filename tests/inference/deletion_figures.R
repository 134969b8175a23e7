# Writes deletion_figures.json, with lme4 2.0 and lmerTest 3.2. Run it in this folder.
suppressMessages({library(lmerTest); library(jsonlite)})
d <- read.csv("unbalanced.csv")
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fitted <- function(formula, ...) do.call(lme4::lmer, list(as.formula(formula), quote(d), weights = quote(w), control = tight, ...))

fixed <- function(formula) {
  found <- drop1(fitted(formula, REML = FALSE), test = "Chisq")
  list(formula = formula, terms = "fixed", rows = rownames(found), figures = unname(as.matrix(found[c(2, 3, 1, 4)])))
}
random <- function(formula) {
  found <- ranova(fitted(formula))
  list(formula = formula, terms = "random", rows = rownames(found), figures = unname(as.matrix(found[3:6])))
}
without <- influence(fitted("y ~ a + x + (z | g)"), "g")

suppressMessages(write_json(digits = 8, auto_unbox = TRUE, na = "null", path = "deletion_figures.json", list(
  drop1 = list(
    fixed("y ~ a * b + c + poly(x, 2) + (z | g)"),
    fixed("y ~ 0 + a + b + factor(k) + (1 | g)"),
    fixed("y ~ a / b + x:c + x:u + offset(z) + (1 | g)"),
    fixed("y ~ x:a + x:b + (1 | g) + (1 | h)"),
    random("y ~ a + x + (z | g) + (1 | h)"),
    random("y ~ a + (x + z | g)"),
    random("y ~ a + (0 + x + z | g) + (1 | g:k)"),
    random("y ~ a + (0 + c | g)")),
  groups = as.integer(without$deleted), dfbeta = unname(dfbeta(without)), cooks = cooks.distance(without))))
