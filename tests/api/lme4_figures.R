# Writes lme4_figures.json, lme4's answers for test_against_lme4.py.
# Run in this folder: Rscript lme4_figures.R
suppressMessages(library(lme4))
read <- function(name) read.csv(sprintf("../../python/lmmcore/datasets/%s.csv", name))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5))

cases <- list(
  list("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
  list("sleepstudy", "Reaction ~ Days + (Days || Subject)"),
  list("sleepstudy", "log(Reaction) ~ poly(Days, 2) + (scale(Days) | Subject)"),
  list("sleepstudy", "Reaction ~ Days + offset(20 * sin(Days)) + (Days | Subject)", weighted = TRUE),
  list("Penicillin", "diameter ~ 1 + (1 | sample) + (1 | plate)", weighted = TRUE),
  list("Pastes", "strength ~ 1 + (1 | batch/cask)"),
  list("Machines", "score ~ Machine + (0 + Machine | Worker)")
)

numbers <- function(v) paste0("[", paste(sprintf("%.10g", v), collapse = ", "), "]")
object <- function(...) {
  items <- c(...)
  paste0("{", paste0('"', names(items), '": ', items, collapse = ",\n"), "}")
}

figures <- function(case, method) {
  # Every seventh row is left out, which unbalances the design, and is then predicted.
  all <- read(case[[1]])
  all$w <- if (is.null(case$weighted)) 1 else 1 + (seq_len(nrow(all)) - 1) %% 3
  held <- seq_len(nrow(all)) %% 7 == 1
  fit <- lmer(as.formula(case[[2]]), all[!held, ], REML = method == "reml", weights = w, control = tight)
  modes <- ranef(fit, condVar = TRUE)
  groups <- sapply(names(modes), function(name) {
    blocks <- attr(modes[[name]], "postVar")
    second <- if (is.list(blocks)) sapply(blocks, function(block) block[1, 1, 2]) else blocks[, , 2]
    terms <- VarCorr(fit)[sub("\\.[0-9]+$", "", names(VarCorr(fit))) == name]
    object(
      second_level = deparse(rownames(modes[[name]])[2]), modes = numbers(unlist(modes[[name]][2, ])),
      modes_cov = numbers(second), cov = numbers(as.matrix(Matrix::bdiag(terms)))
    )
  })
  object(
    table = deparse(case[[1]]), formula = deparse(case[[2]]), method = deparse(method),
    weighted = tolower(!is.null(case$weighted)),
    likelihood = numbers(c(logLik(fit), AIC(fit), BIC(fit))), sigma = sprintf("%.10g", sigma(fit)),
    coef = numbers(fixef(fit)), vcov = numbers(as.matrix(vcov(fit))),
    residuals = numbers(head(residuals(fit))),
    scaled_residuals = numbers(quantile(residuals(fit, "pearson", scaled = TRUE))),
    predicted = numbers(head(predict(fit, all[held, ]))),
    population = numbers(head(predict(fit, all[held, ], re.form = NA))), groups = object(groups)
  )
}
entries <- c(sapply(cases, figures, "reml"), sapply(cases[c(1, 4)], figures, "ml"))
writeLines(paste0("[", paste(entries, collapse = ",\n"), "]"), "lme4_figures.json")
