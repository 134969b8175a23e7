# Writes means_figures.json, with emmeans 2.0. Run it in this folder.
suppressMessages({library(lmerTest); library(pbkrtest); library(emmeans); library(jsonlite)})
d <- read.csv("unbalanced.csv")
d$yes <- d$u == 1
d$grade <- factor(d$a)
tables <- list(all = d, gap = d[!(d$a == "a1" & d$b == "b2"), ],
               gaps = d[!(d$a == "a1" & d$b == "b2") & !(d$a == "a3" & d$b == "b2"), ])
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
plain <- function(table, columns) {
  table <- as.data.frame(table)
  names(table) <- sub("asymp.LCL", "lower.CL", sub("asymp.UCL", "upper.CL", names(table)))
  unname(as.matrix(table[, columns]))
}

# `column` is an expression of the formula that emmeans gets as a column of the data.
means <- function(formula, by, table = "all", at = list(), weights = "equal", df = "satterthwaite",
                  adjust = "tukey", within = NULL, options = list(), column = NULL) {
  data <- tables[[table]]
  named <- function(text) if (is.null(column)) text else gsub(column, "made", text, fixed = TRUE)
  if (!is.null(column)) data$made <- factor(eval(str2lang(column), data))
  arguments <- c(list(as.formula(named(formula)), data, control = tight), lapply(options, as.name))
  model <- suppressMessages(do.call(lmer, arguments))
  given <- if (length(at)) setNames(at, named(names(at))) else at
  asked <- list(model, rev(named(by)), at = given, weights = weights, lmer.df = df, nesting = NULL)
  grid <- suppressMessages(do.call(emmeans, c(asked, if (is.null(options$offset)) list(data = data))))
  pairs <- summary(pairs(grid, adjust = adjust, by = within), infer = TRUE)
  list(formula = formula, by = I(by), table = table, at = at, weights = weights, df = df, adjust = adjust,
       within = I(as.character(within)), options = options,
       means = plain(grid, c("emmean", "SE", "df", "lower.CL", "upper.CL")),
       pairs = plain(pairs, c("estimate", "SE", "df", "p.value", "lower.CL", "upper.CL")))
}
shares <- function(...) means(..., weights = "proportional")

write_json(digits = 8, auto_unbox = TRUE, na = "null", path = "means_figures.json", list(
  means("y ~ a * b + c + log(x) + (z | g)", "a"),
  means("y ~ a * b + c + poly(x, 2) + (1 | g)", c("a", "b"), df = "kenward-roger"),
  means("y ~ a * b + u + (1 | g)", c("a", "b"), within = "a", adjust = "holm"),
  shares("y ~ a * b * c + factor(k) + (1 | g)", "a", adjust = "bonferroni"),
  means("y ~ factor(k) * x + a + (1 | g)", c("k", "x"), at = list(x = c(2, 4), a = c("a1", "a3")), within = "x"),
  means("y ~ a * b + c + (1 | g)", c("c", "a", "b"), within = "c", df = "kenward-roger"),

  # Means that are not estimable.
  means("y ~ a * b + (1 | g)", "a", "gap", adjust = "none"),
  means("y ~ a * b + (1 | g)", "a", "gap"),
  means("y ~ a * b + (1 | g)", c("a", "b"), "gap"),
  means("y ~ a * b + (1 | g)", c("a", "b"), "gap", within = "a"),
  means("y ~ a * b + (1 | g)", c("b", "a"), "gaps", within = "b"),
  means("y ~ a * b + (1 | g)", c("a", "b"), "gaps", within = "a", adjust = "holm"),
  means("y ~ a * b + c + (1 | g)", c("a", "c"), "gap"),

  # Offsets.
  means("y ~ a + offset(log(x)) + (1 | g)", "a"),
  means("y ~ a + x + offset(log(x)) + offset(2 * z) + (1 | g)", c("x", "z"), at = list(x = c(2, 4), z = 0:1)),
  means("y ~ a + offset(x^2) + (1 | g)", "a", at = list(x = c(1, 2, 5))),
  means("y ~ a + offset(3 * u) + (1 | g)", "u"),
  shares("y ~ a + offset(3 * u) + (1 | g)", "a"),
  means("y ~ a + factor(k) + offset(k * x) + (1 | g)", "k"),
  means("y ~ a + log(x) + offset(z) + (1 | g)", "x", at = list(x = c(2, 4)), options = list(offset = "x")),
  means("y ~ a + (1 | g)", "a", options = list(offset = "u")),
  shares("y ~ a + (1 | g)", "a", at = list(a = c("a2", "a3")), options = list(offset = "u", weights = "w")),

  # Proportional weights.
  shares("y ~ a * b + u + (1 | g)", "a", options = list(weights = "w")),
  shares("y ~ a * b + c + (1 | g)", "a", at = list(a = c("a1", "a3"))),
  shares("y ~ a + b + c + factor(k) + (1 | g)", "a", at = list(b = "b2", k = 2:3), options = list(weights = "w")),
  shares("y ~ a + b + u + (1 | g)", "a", at = list(u = 0:1)),
  shares("y ~ a + b + u + (1 | g)", "a", at = list(u = 1)),
  shares("y ~ a + b + yes + (1 | g)", "a", at = list(yes = TRUE)),
  shares("y ~ a + b * x + (1 | g)", "a", at = list(x = c(1, 4))),

  # Expressions that follow their columns.
  means("y ~ a + x * I(x > 2) + (1 | g)", "a"),
  means("y ~ x * I(x > 2) + (1 | g)", "x", at = list(x = c(1.5, 2.5, 4))),
  means("y ~ a + I(x > 2) + (1 | g)", "a", at = list(x = 1.5)),
  means("y ~ a + factor(k) + x:I(k > 1) + (1 | g)", "a"),
  means("y ~ a + factor(k + 1) + (1 | g)", "k"),
  means("y ~ b + as.numeric(grade) + (1 | g)", "b"),

  # Expressions that are factors of their own.
  means("y ~ a * factor(x > 2) + (1 | g)", "a", column = "factor(x > 2)"),
  means("y ~ a * I(x > 2) + (1 | g)", "a", column = "I(x > 2)"),
  means("y ~ a + x + factor(x > 2) + (1 | g)", "a", column = "factor(x > 2)"),
  means("y ~ a * factor(x %/% 2) + (1 | g)", c("factor(x %/% 2)", "a"), column = "factor(x %/% 2)"),
  shares("y ~ a + factor((x > 2) + (x > 4)) + (1 | g)", "a", column = "factor((x > 2) + (x > 4))",
         options = list(weights = "w")),
  shares("y ~ a + b + factor(x > z + 3) + (1 | g)", "a", at = list(`factor(x > z + 3)` = TRUE),
         column = "factor(x > z + 3)"),
  means("y ~ a + factor(b == 'b1') + (1 | g)", "factor(b == 'b1')", column = "factor(b == 'b1')")))
