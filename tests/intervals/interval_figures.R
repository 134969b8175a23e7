# Writes interval_figures.json: Rscript interval_figures.R, in this folder.
suppressMessages({library(lme4); library(jsonlite)})
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), calc.derivs = FALSE)
read <- function(name) {
  paths <- file.path(c("../../python/lmmcore/datasets", "../reference/data"), paste0(name, ".csv"))
  read.csv(paths[file.exists(paths)][1])
}
profiles <- list(
  Dyestuff = "Yield ~ 1 + (1 | Batch)",
  Dyestuff2 = "Yield ~ 1 + (1 | Batch)",
  Penicillin = "diameter ~ 1 + (1 | plate) + (1 | sample)",
  Pastes = "strength ~ 1 + (1 | batch) + (1 | sample)"
)
for (name in names(profiles)) {
  fit <- suppressMessages(lmer(as.formula(profiles[[name]]), read(name), control = tight))
  limits <- suppressWarnings(confint(profile(fit, signames = FALSE, delta = 0.1)))
  profiles[[name]] <- list(formula = profiles[[name]], limits = as.list(as.data.frame(t(limits))))
}
sleep <- lmer(Reaction ~ Days + (Days | Subject), read("sleepstudy"), control = tight)
write_json(list(
  about = paste("lme4", packageVersion("lme4")),
  profiles = profiles,
  sleepstudy = list(
    cooks_distance = unname(cooks.distance(sleep)[1:12]),
    studentized = unname(rstudent(sleep)[1:12]),
    wald_fixed = unname(confint(sleep, "beta_", method = "Wald"))
  )
), "interval_figures.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
