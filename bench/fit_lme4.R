# Times lme4 and writes the record that measure.py reads.
# Usage: Rscript fit_lme4.R WORKLOAD_FOLDER WARM_UP_FOLDER...

record <- function(...) {
  fields <- c(...)
  line <- paste0('"', names(fields), '": ', fields, collapse = ", ")
  cat(paste0("{", line, "}\n"), file = Sys.getenv("BENCH_RECORD"), append = TRUE)
}
json_text <- function(x) encodeString(x, quote = '"')
json_number <- function(x) ifelse(is.finite(x), sprintf("%.17g", x), "null")
json_numbers <- function(x) paste0("[", paste(json_number(x), collapse = ", "), "]")

read_workload <- function(folder) {
  formula <- readLines(file.path(folder, "formula"))
  data <- list()
  for (path in list.files(folder, "64$", full.names = TRUE)) {
    type <- if (endsWith(path, "int64")) "integer" else "double"
    data[[tools::file_path_sans_ext(basename(path))]] <- readBin(path, type, file.size(path) / 8, size = 8)
  }
  groups <- regmatches(formula, gregexpr("(?<=\\| )\\w+", formula, perl = TRUE))[[1]]
  data[groups] <- lapply(data[groups], factor)
  list(formula = formula, data = as.data.frame(data))
}

# The finite-difference check after the fit is not needed for standard errors.
fit <- function(workload) {
  control <- lme4::lmerControl(calc.derivs = FALSE)
  model <- lme4::lmer(as.formula(workload$formula), workload$data, REML = TRUE, control = control)
  list(coef = lme4::fixef(model), se = sqrt(Matrix::diag(vcov(model))), model = model)
}

timed_fit <- function(workload) {
  start <- Sys.time()
  estimates <- fit(workload)
  c(estimates, seconds = as.numeric(Sys.time() - start, units = "secs"))
}

memory <- function(field) {
  if (!file.exists("/proc/self/status")) return(NA)
  1024 * as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
}

reset_peak_memory <- function() {
  gc()
  tryCatch({
    cat("5", file = "/proc/self/clear_refs")
    memory("VmRSS")
  }, error = function(error) NA)
}

time_fits <- function(folders) {
  for (folder in folders[-1]) timed_fit(read_workload(folder))
  workload <- read_workload(folders[1])
  baseline <- reset_peak_memory()
  record(version = json_text(format(packageVersion("lme4"))))
  first <- timed_fit(workload)
  record(
    seconds = json_number(first$seconds),
    added_bytes = json_number(max(memory("VmHWM") - baseline, 0)),
    coef = json_numbers(first$coef),
    se = json_numbers(first$se),
    criterion = json_number(lme4::REMLcrit(first$model)),
    method = json_text("REML"),
    converged = tolower(first$model@optinfo$conv$opt == 0)
  )
  spent <- first$seconds
  rm(first)
  for (i in seq_len(as.integer(Sys.getenv("BENCH_MOST_REPEATS")) - 1)) {
    if (spent >= as.numeric(Sys.getenv("BENCH_BUDGET"))) break
    seconds <- timed_fit(workload)$seconds
    record(seconds = json_number(seconds))
    spent <- spent + seconds
  }
}

if (requireNamespace("lme4", quietly = TRUE)) {
  tryCatch(
    time_fits(commandArgs(trailingOnly = TRUE)),
    error = function(error) record(status = json_text("failed"), reason = json_text(conditionMessage(error)))
  )
} else {
  record(status = json_text("absent"), reason = json_text("lme4 is not installed"))
}
