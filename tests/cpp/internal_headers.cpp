// A program written against the first release, which had no installed headers. It must keep working.
#include <cmath>
#include <cstdio>

#include "fit/model.h"

int main() {
  const double y[] = {1, 3, 6, 8, 11, 13};
  const int32_t groups[] = {0, 0, 1, 1, 2, 2};

  lmmcore::DesignSpec spec;
  spec.num_rows = 6;
  spec.fixed.append(nullptr);  // a null column is all ones
  spec.terms.push_back({"group", groups, 3, {nullptr}});

  const lmmcore::Context context;
  const lmmcore::Model model(context, spec);
  const lmmcore::Fit fit = model.fit(context, y, {lmmcore::Method::reml});

  const lmmcore::Solution& solution = fit.solution;
  const double residual = solution.sigma * solution.sigma;
  const double between = residual * solution.roots[0].given.squaredNorm();
  std::printf("mean %g, variances %g between and %g within groups\n", solution.coef[0], between, residual);
  return fit.converged && std::abs(between - 24) < 1e-6 && std::abs(residual - 2) < 1e-6 ? 0 : 1;
}
