// The core's entry point: a design with its parameters, and what can be asked of them.
#pragma once

#include "covariance/parameters.h"
#include "optimize/newton.h"

namespace lmmcore {

enum class Method { reml, ml };

// A response that the design fits without error, or that is too large for double precision.
struct ResponseError : Error {
  using Error::Error;
};

// Covariances are relative to the residual variance, and lists are by term in the order given.
struct Solution {
  Vector coef;  // by given fixed column; 0 where aliased
  Matrix vcov;
  double sigma, criterion;
  std::vector<TermRoot> roots;
  std::vector<Matrix> modes;  // a row for each level
};

struct Fit {
  Solution solution;
  Stop stop;
  bool converged;
  double gap;
  int iterations, evaluations;
  std::vector<double> optima;     // the distinct values that the starts reached, ascending
  std::vector<int> unidentified;  // terms
};

// Never changes once it is built, so threads may share it.
class Model {
 public:
  Model(const Context& context, DesignSpec spec) : design_(context, std::move(spec)), parameters_(design_) {}

  const Design& design() const { return design_; }
  const Parameters& parameters() const { return parameters_; }

  // `start` is empty, or the one start to use.
  Fit fit(const Context& context, const double* y, Method method, const Settings& settings = {},
          const std::vector<Matrix>& start = {}) const;
  Solution solve(const Context& context, const double* y, Method method,
                 const std::vector<Matrix>& covariances) const;
  // By the parameters of the given space, term after term.
  Derivatives differentiate(const Context& context, const double* y, Method method,
                            const std::vector<Matrix>& covariances, bool with_products) const;
  // Var(b | y) / sigma^2 of terms on one factor, at known fixed effects: a column vec(block) for each level.
  Matrix conditional_covariances(const Context& context, const std::vector<TermRoot>& roots,
                                 const std::vector<int>& terms) const;

 private:
  Criterion criterion(Method method) const;

  Design design_;
  Parameters parameters_;
};

}  // namespace lmmcore
