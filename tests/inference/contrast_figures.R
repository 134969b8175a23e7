# Writes contrast_figures.json, with emmeans 2.0 and lmerTest 3.2. Run it in this folder.
suppressMessages({library(lmerTest); library(pbkrtest); library(emmeans); library(jsonlite)})
d <- read.csv("unbalanced.csv")
d$size <- exp(d$y / 4)
tables <- list(all = d, gap = d[!(d$a == "a1" & d$b == "b2"), ])
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
set.seed(1)

# `ours` is an expression in Python's `fit`, and `theirs` one in R's `m`.
case <- function(formula, ours, theirs, table = "all", options = list(), df = "satterthwaite") {
  used <<- tables[[table]]
  m <- suppressMessages(do.call(lmer, c(list(as.formula(formula), used, control = tight), lapply(options, as.name))))
  emm_options(lmer.df = df)
  found <- suppressMessages(eval(substitute(theirs)))
  if (!is.matrix(found)) {
    found <- as.data.frame(summary(found, infer = TRUE))
    names(found)[match("SE", names(found)) - 1] <- "estimate"
    found <- as.matrix(found[, c("estimate", "SE", "df", "p.value", "lower.CL", "upper.CL")])
  }
  found[is.infinite(found)] <- sign(found[is.infinite(found)]) * 1e300
  list(formula = formula, table = table, options = options, ours = ours, figures = unname(found))
}
means <- function(...) emmeans(..., data = used, nesting = NULL)
slopes <- function(...) emtrends(..., data = used, delta.var = 1e-6)
weighted <- list(weights = "w")
plain <- "y ~ a * b + c + log(x) + (z | g)"

write_json(digits = 8, auto_unbox = TRUE, na = "null", path = "contrast_figures.json", list(
  case(plain, "fit.marginal_means('a').contrast({'rest': [-1, .5, .5], 'sum': {'a2': 1, 'a3': 2}})",
       contrast(means(m, "a"), list(rest = c(-1, .5, .5), sum = c(0, 1, 2)))),
  case(plain, "fit.marginal_means(['a', 'b']).contrast({'l': [-1, 0, 1], 'q': [1, -2, 1]}, within='b', adjust='bonferroni')",
       contrast(means(m, ~ a | b), "poly", adjust = "bonferroni"), options = weighted),
  case(plain, "fit.marginal_means('a').pairwise(reverse=True)", pairs(means(m, "a"), reverse = TRUE)),
  case(plain, "fit.marginal_means('a').against('a2')",
       contrast(means(m, "a"), "trt.vs.ctrl", ref = 2, adjust = "mvt"), options = weighted),
  case(plain, "fit.marginal_means(['b', 'a'], df='kenward-roger').against(('b1', 'a2'))",
       contrast(means(m, c("a", "b")), "trt.vs.ctrl", ref = 2, adjust = "mvt"), df = "kenward-roger"),
  case(plain, "fit.marginal_means(['a', 'b']).against('a1', within='b', alternative='greater')",
       update(contrast(means(m, ~ a | b), "trt.vs.ctrl", adjust = "mvt"), side = ">")),
  case(plain, "fit.marginal_means('b').against('b3', adjust='bonferroni', alternative='less')",
       update(contrast(means(m, "b"), "trt.vs.ctrlk", adjust = "bonferroni"), side = "<")),
  case("y ~ a * b + (1 | g)", "fit.marginal_means(['b', 'a']).against('b1 a1').dropna()",
       update(contrast(means(m, c("a", "b")), "trt.vs.ctrl")[-3], adjust = "mvt"), "gap"),
  case("y ~ a + x + offset(log(x)) + (1 | g)", "fit.marginal_means('x', at={'x': [1, 2, 4]}).against(2, adjust='none')",
       contrast(means(m, "x", at = list(x = c(1, 2, 4))), "trt.vs.ctrl", ref = 2, adjust = "none")),
  case(plain, "fit.marginal_means('a').vcov", vcov(means(m, "a")), options = weighted),
  case(plain, "fit.marginal_means('b', df='kenward-roger').vcov", vcov(means(m, "b")), df = "kenward-roger"),

  case("y ~ a * x + b * x + (1 | g)", "fit.marginal_slopes('x', 'a').table()", slopes(m, "a", "x"), options = weighted),
  case("y ~ a * x + b * x + (1 | g)", "fit.marginal_slopes('x', 'a', weights='proportional').pairwise()",
       pairs(slopes(m, "a", "x", weights = "proportional"))),
  case("y ~ a * poly(x, 3) + (1 | g)", "fit.marginal_slopes('x', ['x', 'a'], at={'x': [2, 4]}).table()",
       slopes(m, c("a", "x"), "x", at = list(x = c(2, 4)))),
  case("y ~ b * splines::ns(x, 3) + x:z + (1 | g)", "fit.marginal_slopes('x', 'b').table()", slopes(m, "b", "x")),
  case("y ~ a * log(x) + (1 | g)", "fit.marginal_slopes('x', 'a').table()", slopes(m, "a", "x")),
  case("y ~ a * log(x) + x + (1 | g)", "fit.marginal_slopes('log(x)', 'a', at={'x': [2, 4]}).table()",
       slopes(m, "a", "log(x)", at = list(x = c(2, 4)))),
  case("y ~ a * u * scale(z) + (1 | g)", "fit.marginal_slopes('z', df='kenward-roger').table()",
       slopes(m, ~ 1, "z"), df = "kenward-roger"),
  case("y ~ a * b * x + (1 | g)", "fit.marginal_slopes('x', 'a').table()", slopes(m, "a", "x"), "gap"),

  case("log(size) ~ a + x + (1 | g)", "fit.marginal_means('a').table(scale='response')", means(m, "a", type = "response")),
  case("sqrt(size) ~ a + x + (1 | g)", "fit.marginal_means('a').table(scale='response')", means(m, "a", type = "response")),
  case("log10(size) ~ a + (1 | g)", "fit.marginal_means('a').table(scale='response')", means(m, "a", type = "response")),
  case("log(size + 2) ~ a + (1 | g)", "fit.marginal_means('a').table(scale='response')", means(m, "a", type = "response")),
  case("2 * sqrt(size) ~ a + (1 | g)", "fit.marginal_means('a').table(scale='response')", means(m, "a", type = "response"))))
