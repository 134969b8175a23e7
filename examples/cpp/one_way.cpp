// A random intercept for three groups of two. REML has a closed form here, which the exit status checks.
#include <lmmcore/lmmcore.h>

#include <cmath>
#include <cstdio>

int main() {
  const double y[] = {1, 3, 6, 8, 11, 13};
  const lmmcore::Grouping batch = lmmcore::Grouping::from_labels("batch", {"a", "a", "b", "b", "c", "c"});

  const lmmcore::MixedModel model({.num_rows = 6, .fixed = {{"Intercept"}}, .random = {{batch}}});
  const lmmcore::Estimates fit = model.fit(y);

  const lmmcore::TTest mean = fit.t_test("Intercept");
  const double between = fit.effect_covariance("batch", "Intercept", "Intercept"),
               within = fit.sigma() * fit.sigma();
  std::printf("lmmcore %s\n", LMMCORE_VERSION);
  std::printf("mean %g with standard error %g on %g df, p = %g\n", mean.estimate, mean.se, mean.df, mean.p);
  std::printf("variances %g between and %g within batches\n", between, within);
  std::printf("batch c lies %g above the mean\n", fit.mode("batch", "Intercept", "c"));
  return fit.converged() && std::abs(between - 24) < 1e-6 && std::abs(within - 2) < 1e-6 ? 0 : 1;
}
