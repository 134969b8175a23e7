# Writes unbalanced.csv (simulated) and inference_figures.json. Run it in this folder.
suppressMessages({library(lmerTest); library(clubSandwich); library(jsonlite)})
set.seed(5)
n <- 150
d <- data.frame(g = sample(14, n, TRUE, prob = 1:14 + 3), k = sample(3, n, TRUE), h = sample(7, n, TRUE),
                a = sample(c("a1", "a2", "a3"), n, TRUE, prob = 3:1 + 1), b = sample(c("b1", "b2", "b3"), n, TRUE),
                x = round(runif(n, 1, 5), 2), z = round(rnorm(n), 2), u = rbinom(n, 1, 0.3),
                w = round(runif(n, 0.5, 3), 2))
d$c <- ifelse(d$g %% 3 == 0, "c2", "c1")
d$y <- round(with(d, 0.4 * x + (a == "a2") + 0.5 * (b == "b3") * z + 1.5 * rnorm(14)[g] + rnorm(14)[g] * z +
                     rnorm(7)[h] + rnorm(42)[3 * g - 3 + k] + rnorm(n)), 3)
write.csv(d, "unbalanced.csv", row.names = FALSE, quote = FALSE)
tables <- list(all = d, gap = d[!(d$a == "a1" & d$b == "b2"), ])
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- function(formula, table = "all", weighted = FALSE, REML = TRUE) {
  arguments <- list(as.formula(formula), tables[[table]], control = tight, REML = REML)
  suppressMessages(do.call(lmer, c(arguments, if (weighted) list(weights = tables[[table]]$w))))
}
plain <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns]))

anovas <- function(formula, table = "all", weighted = FALSE, REML = TRUE) {
  model <- fit(formula, table, weighted, REML)
  by_type <- function(ddf) lapply(1:3, function(type)
    plain(suppressMessages(anova(model, type = type, ddf = ddf)), c("F value", "NumDF", "DenDF", "Pr(>F)")))
  c(list(formula = formula, table = table, weighted = weighted, method = if (REML) "reml" else "ml",
         satterthwaite = by_type("Satterthwaite")),
    if (REML && !weighted) list(`kenward-roger` = by_type("Kenward-Roger")))
}

robust <- function(formula) {
  model <- fit(formula)
  by_type <- lapply(c(cr0 = "CR0", cr2 = "CR2"), function(type) {
    V <- vcovCR(model, type = type)
    joint <- Wald_test(model, constrain_zero(2:4), V, test = "HTZ")
    list(coef = plain(coef_test(model, V), c("SE", "df_Satt", "p_Satt")),
         joint = unlist(joint[c("Fstat", "df_num", "df_denom", "p_val")], use.names = FALSE))
  })
  c(list(formula = formula), by_type)
}

write_json(digits = 8, auto_unbox = TRUE, na = "null", path = "inference_figures.json", list(
  anova = list(
    anovas("y ~ a * b * c + (1 | g) + (1 | h)"), anovas("y ~ a * x + b * z + x:z + (z | g)"),
    anovas("y ~ a * b * x + (1 | g)"), anovas("y ~ a / b + (1 | g)"), anovas("y ~ 0 + a * b + (1 | g)"),
    anovas("y ~ a + a:x + (1 | g)"), anovas("y ~ a + (1 | g)"), anovas("y ~ a * b + x + (1 | g)", "gap"),
    anovas("y ~ a * b + x + (1 | g)", weighted = TRUE), anovas("y ~ a * c + (z | g)", REML = FALSE)),
  robust = list(robust("y ~ a + c + x + (z | g)"), robust("y ~ c + z + b + (1 | g / k)"))))
