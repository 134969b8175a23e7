# For random_designs.py: Rscript random_designs.R FOLDER
# FOLDER has cases.tsv (key, method, formula) and KEY.csv. Prints a line for each case and run: the key,
# the run, how it ended, the criterion, and for each grouping its name and a 4 x 4 root of the relative
# covariance of (1, x1, x2, x3), by column.
suppressMessages(library(lme4))
folder <- commandArgs(trailingOnly = TRUE)[1]
effects <- c("(Intercept)", "x1", "x2", "x3")
most_default_evaluations <- 1500

# lme4's deviance function without its look-up of two pointers, which costs as much as the rest.
deviance_function <- function(parts) {
  with(environment(do.call(mkLmerDevfun, parts)), {
    predictor <- pp$ptr()
    response <- resp$ptr()
    function(theta) .Call(lmer_Deviance, predictor, response, as.double(theta))
  })
}

# theta = map %*% phi, where phi is the theta of the same model on orthonormal columns. With W lower
# triangular and Z W orthonormal, a term's factor is W times the factor in phi.
whitening <- function(table, names_by_term) {
  columns <- cbind(1, as.matrix(table[effects[-1]]))
  as.matrix(bdiag(lapply(names_by_term, function(names) {
    k <- length(names)
    reversed <- columns[, rev(match(names, effects)), drop = FALSE] / sqrt(nrow(table))
    W <- backsolve(qr.R(qr(reversed, tol = 0)), diag(k))[k:1, k:1, drop = FALSE]
    lower <- which(lower.tri(W, diag = TRUE))
    (diag(k) %x% W)[lower, lower, drop = FALSE]
  })))
}

roots <- function(theta, names_by_term) {
  found <- list()
  for (term in seq_along(names_by_term)) {
    grouping <- names(names_by_term)[term]
    at <- match(names_by_term[[term]], effects)
    block <- matrix(0, length(at), length(at))
    own <- seq_len(sum(lower.tri(block, diag = TRUE)))
    block[lower.tri(block, diag = TRUE)] <- theta[own]
    theta <- theta[-own]
    if (is.null(found[[grouping]])) found[[grouping]] <- matrix(0, 4, 4)
    found[[grouping]][at, at] <- block
  }
  entries <- sapply(found, function(root) paste(sprintf("%.17g", root), collapse = " "))
  paste(names(found), entries, collapse = "\t")
}

# What lmer() does, with its checks of convergence.
default_run <- function(criterion, lower) {
  ending <- "silent"
  found <- withCallingHandlers({
    found <- optimizeLmer(criterion, control = list(maxeval = most_default_evaluations))
    lme4:::checkConv(attr(found, "derivs"), found$par, lmerControl()$checkConv, lower)
    found
  }, warning = function(warning) {
    ending <<- "warned"
    invokeRestart("muffleWarning")
  }, message = function(message) invokeRestart("muffleMessage"))
  list(par = found$par, fval = found$fval, ending = if (found$conv == 5) "cut" else ending)
}

fit_case <- function(key, method, formula) {
  table <- read.csv(file.path(folder, paste0(key, ".csv")))
  table[c("a", "b", "c")] <- lapply(table[c("a", "b", "c")], factor)
  parts <- suppressWarnings(lFormula(as.formula(formula), table, REML = method == "reml", weights = w))
  criterion <- deviance_function(parts)
  map <- whitening(table, parts$reTrms$cnms)
  whitened <- function(phi) tryCatch(criterion(map %*% phi), error = function(error) 1e10)
  best <- list(fval = Inf)
  record <- function(name, found, to_theta = map) {
    found <- try(suppressWarnings(found), silent = TRUE)
    if (inherits(found, "try-error") || !is.finite(found$fval)) return()
    theta <- to_theta %*% found$par
    if (found$fval < best$fval) best <<- list(fval = found$fval, par = solve(map, theta, tol = 0))
    ending <- if (is.null(found$ending)) "-" else found$ending
    cat(key, name, ending, sprintf("%.17g", found$fval), roots(theta, parts$reTrms$cnms), sep = "\t")
    cat("\n")
  }
  # The signs of a factor's columns do not matter, and without bounds a search cannot stick to one.
  port <- function(start, steps) {
    found <- nlminb(start, whitened, control = list(rel.tol = 1e-13, iter.max = steps))
    list(par = found$par, fval = found$objective)
  }
  bobyqa <- function(start) {
    minqa::bobyqa(start, whitened, control = list(rhobeg = 0.5, rhoend = 1e-7, maxfun = 300))
  }

  identity <- as.numeric(parts$reTrms$lower == 0)
  record("default", default_run(criterion, parts$reTrms$lower), diag(length(identity)))
  record("bobyqa", bobyqa(identity))
  record("nlminb from 0.2", port(0.2 * identity, 30))
  record("nlminb from 5", port(5 * identity, 30))
  record("nlminb from the best", port(best$par, 100))
}

cases <- read.delim(file.path(folder, "cases.tsv"))
for (i in seq_len(nrow(cases))) fit_case(cases$key[i], cases$method[i], cases$formula[i])
