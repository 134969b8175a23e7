// Linear mixed models: y = X coef + the random terms' effects + a residual of variance sigma^2 / weight.
//
// A MixedModel owns its columns and never changes, so threads may share one. Results are read by name.
// Every refusal, an unknown name included, is thrown as an Error.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "lmmcore/error.h"
#include "lmmcore/version.h"

namespace lmmcore {

// A value for each row, or none for a column of ones.
struct NamedColumn {
  std::string name;
  std::vector<double> values = {};
};

// Row i belongs to levels[codes[i]]. Every level has a row.
struct Grouping {
  std::string name;
  std::vector<std::int32_t> codes;
  std::vector<std::string> levels;

  // From a label for each row. The levels are in the order in which they first appear.
  static Grouping from_labels(std::string name, const std::vector<std::string>& labels);
};

// Of a term's effects: any; none; one; rho^|i - j|; one for each |i - j|.
enum class Correlation { unstructured, none, compound_symmetric, autoregressive, toeplitz };

// An effect of each column for each level. Terms on one grouping give it one name, and their effects other
// names.
struct RandomTerm {
  Grouping grouping;
  std::vector<NamedColumn> effects = {{"Intercept"}};
  Correlation correlation = Correlation::unstructured;
  bool has_one_variance = false;  // not for an unstructured term
};

struct ModelColumns {
  std::size_t num_rows = 0;
  std::vector<NamedColumn> fixed = {{"Intercept"}};
  std::vector<RandomTerm> random = {};
  std::vector<double> weights = {};  // positive, or none
  std::optional<double> sigma = {};  // the residual standard deviation, if it is known
};

struct FitOptions {
  bool restricted = true;   // REML, or else ML
  double tolerance = 1e-9;  // of the predicted gain in the criterion
  int max_iterations = 200;
};

// A linear combination of the fixed effects, by their names.
using Combination = std::map<std::string, double>;

// Degrees of freedom are Satterthwaite's, and p is two-sided.
struct TTest {
  double estimate, se, df, t, p;
};
struct FTest {
  double f, df_num, df_den, p;
};

// It keeps its model alive.
class Estimates {
 public:
  bool converged() const;
  bool singular() const;     // whether a covariance of random effects is rank deficient, or sigma is zero
  bool identified() const;   // false if other covariances fit equally well
  double criterion() const;  // -2 times the log-likelihood, restricted for REML
  double sigma() const;

  // NaN for a column that is a combination of earlier ones.
  double coefficient(const std::string& name) const;
  double coefficient_covariance(const std::string& first, const std::string& second) const;

  // It is zero between the effects of separate terms.
  double effect_covariance(const std::string& grouping, const std::string& first,
                           const std::string& second) const;
  // The conditional modes, in the order of the grouping's levels.
  std::vector<double> modes(const std::string& grouping, const std::string& effect) const;
  double mode(const std::string& grouping, const std::string& effect, const std::string& level) const;

  // Whether a coefficient or a combination is zero, and whether several independent ones all are.
  TTest t_test(const std::string& name) const { return t_test(Combination{{name, 1.0}}); }
  TTest t_test(const Combination& combination) const;
  FTest f_test(const std::vector<Combination>& combinations) const;

 private:
  friend class MixedModel;
  struct State;
  explicit Estimates(std::shared_ptr<const State> state) : state_(std::move(state)) {}

  std::shared_ptr<const State> state_;
};

class MixedModel {
 public:
  // The number of threads does not change a result.
  explicit MixedModel(ModelColumns columns, int threads = 1);

  Estimates fit(std::span<const double> y, const FitOptions& options = {}) const;

 private:
  friend class Estimates;
  struct State;

  std::shared_ptr<const State> state_;
};

}  // namespace lmmcore
