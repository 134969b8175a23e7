// The core's entry point: a design with its parameters, and what can be asked of them.
#pragma once

#include <optional>

#include "engine/preparation.h"
#include "fit/response_error.h"
#include "optimize/newton.h"

namespace lmmcore {

class Problem;

enum class Method { reml, ml, three_s, henderson3 };

// The default, the five variants of Fisher scoring, the two versions of 3S's steps, and the simplex search.
enum class Algorithm { automatic, fs, ffs, sfs, fsfs, csfs, three_s_v1, three_s_v2, tsm };

// As users spell it.
const char* name_of(Algorithm algorithm);

struct Request {
  Method method = Method::reml;
  Settings settings = {};
  std::vector<Matrix> start = {};  // empty, or the one start to use
  Algorithm algorithm = Algorithm::automatic;
  bool with_modes = true;
  uint64_t seed = 0;  // of the iterative engine's probes
};

// Covariances are relative to the residual variance, and lists are by term in the order given.
struct Solution {
  Vector coef;  // by given fixed column; 0 where aliased
  Matrix vcov;
  double sigma, criterion;
  Point point;
  std::vector<TermRoot> roots;
  std::vector<Matrix> modes;   // a row for each level
  double criterion_error = 0;  // its Monte Carlo standard deviation
};

// What only some methods and algorithms report, and only for a request with modes.
struct Findings {
  // A row for each step: run, iteration, criterion, gain, length, change, sigma and, for a named algorithm,
  // the entries of each term's covariance. NaN where not given.
  std::optional<Matrix> history;
  // For 3S and its algorithms: effects_to_keep where a covariance is singular, and the supplement's tests.
  std::optional<Matrix> keep;
  bool effects_absent = false, coef_at_ols = false;
  std::optional<Matrix> raw_variances;  // for Henderson III: see MomentEstimates
};

struct Fit {
  Solution solution;
  Stop stop;
  bool converged;
  double gap;
  int iterations, evaluations;
  std::vector<double> optima;         // the distinct values that the starts reached, ascending
  std::vector<int> unidentified;      // terms; the residuals count as one after the last
  bool residual_is_zero = false;      // sigma^2 is at its floor, and the residuals have no other size
  bool residual_is_singular = false;  // a stratum has no variance, or "us" is rank deficient
  Findings findings = {};
  double estimate_error = 0;  // the largest Monte Carlo error of a covariance parameter, in standard errors
  int num_probes = 0;
};

// Never changes once it is built, so threads may share it.
class Model {
 public:
  Model(const Context& context, DesignSpec spec, const Conditioning* given = nullptr);
  // The same model with other weights (null: ones). It shares the structure of `like`, which need not outlive
  // it.
  Model(const Context& context, const Model& like, const double* weights);
  // The same but for the spec's dense fixed columns. A point keeps its coordinates, and the structure is
  // shared if the columns are as many.
  Model(const Context& context, const Model& like, DesignSpec spec);

  const Design& design() const { return design_; }
  const Parameters& parameters() const { return parameters_; }
  const Preparation& preparation() const { return *preparation_; }

  Criterion criterion(Method method) const;

  Fit fit(const Context& context, const double* y, const Request& request = {}) const;
  // The same, and leaves the problem's engine at the estimate.
  Fit fit(const Context& context, Problem& problem, const Request& request) const;
  Solution solve(const Context& context, const double* y, Method method,
                 const std::vector<Matrix>& covariances) const;
  // By the parameters of the given space, term after term.
  Derivatives differentiate(const Context& context, const double* y, Method method,
                            const std::vector<Matrix>& covariances, bool with_products) const;

 private:
  void prepare(const Context& context, const Model* like);

  Design design_;
  Parameters parameters_;
  std::unique_ptr<Preparation> preparation_;
};

}  // namespace lmmcore
