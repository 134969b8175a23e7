// Coordinate descent finds the support, and Newton steps on it make the answer exact however
// correlated the columns are. Both lower the objective.
#include <cmath>
#include <vector>

#include "lasso/lasso.h"
#include "linalg/dense.h"

namespace lmmcore {
namespace {

class LassoDescent {
 public:
  LassoDescent(const Context& context, Index size, const double* precision, const double* centre)
      : context_(context), size_(size), precision_(precision), centre_(centre), coef_(size), pull_(size) {
    refresh();
  }

  // Starts from the last solution.
  const std::vector<double>& solve(const std::vector<double>& penalty) {
    constexpr int kMostRounds = 1000, kSweeps = 10;
    for (int round = 0; round < kMostRounds; ++round) {
      for (int count = 0; count < kSweeps; ++count) sweep(penalty);
      do {
        context_.poll();
      } while (!step_on_support(penalty));
      refresh();
      if (is_optimal(penalty)) return coef_;
    }
    throw Error(kCollinear);
  }

 private:
  static constexpr const char* kCollinear =
      "The Lasso did not converge, as the penalised columns are nearly collinear. Centre them, or drop one.";

  const double* column(Index j) const { return precision_ + j * size_; }

  void refresh() {
    for (Index j = 0; j < size_; ++j) {
      pull_[j] = 0;
      for (Index i = 0; i < size_; ++i) pull_[j] += column(j)[i] * (centre_[i] - coef_[i]);
    }
  }

  void set(Index j, double value) {
    const double change = value - coef_[j];
    if (change == 0) return;
    coef_[j] = value;
    for (Index i = 0; i < size_; ++i) pull_[i] -= change * column(j)[i];
  }

  void sweep(const std::vector<double>& penalty) {
    for (Index j = 0; j < size_; ++j) {
      const double free = pull_[j] + column(j)[j] * coef_[j], excess = std::abs(free) - penalty[j];
      // An excess within rounding of the threshold leaves an exact zero.
      set(j, excess > 1e-13 * penalty[j] ? std::copysign(excess, free) / column(j)[j] : 0.0);
    }
  }

  // Moves towards the minimiser with the present signs. False if a coefficient reached zero first.
  bool step_on_support(const std::vector<double>& penalty) {
    std::vector<Index> support;
    for (Index j = 0; j < size_; ++j) {
      if (coef_[j] != 0) support.push_back(j);
    }
    const Index n = count_of(support);
    if (n == 0) return true;
    Matrix precision(n, n);
    Vector step(n);
    for (Index a = 0; a < n; ++a) {
      const Index j = support[a];
      step[a] = pull_[j] - std::copysign(penalty[j], coef_[j]);
      for (Index b = 0; b < n; ++b) precision(b, a) = column(j)[support[b]];
    }
    if (!dense::solve_positive(context_, std::move(precision), step)) throw Error(kCollinear);
    double length = 1;
    Index blocking = -1;
    for (Index a = 0; a < n; ++a) {
      const double reach = -coef_[support[a]] / step[a];
      if (reach > 0 && reach < length) length = reach, blocking = a;
    }
    for (Index a = 0; a < n; ++a) set(support[a], a == blocking ? 0.0 : coef_[support[a]] + length * step[a]);
    return blocking < 0;
  }

  // The Karush-Kuhn-Tucker conditions, to the rounding error of the sums in them.
  bool is_optimal(const std::vector<double>& penalty) const {
    for (Index j = 0; j < size_; ++j) {
      double terms = 0;
      for (Index i = 0; i < size_; ++i)
        terms += std::abs(column(j)[i]) * (std::abs(centre_[i]) + std::abs(coef_[i]));
      const double violation = coef_[j] == 0 ? std::abs(pull_[j]) - penalty[j]
                                             : std::abs(pull_[j] - std::copysign(penalty[j], coef_[j]));
      if (!(violation <= 2e-13 * terms)) return false;
    }
    return true;
  }

  const Context& context_;
  const Index size_;
  const double *precision_, *centre_;
  std::vector<double> coef_;
  std::vector<double> pull_;  // precision (centre - coef)
};

}  // namespace

void lasso_path(const Context& context, Index size, const double* precision, const double* centre,
                const double* weights, Index count, const double* scales, double* path) {
  LassoDescent descent(context, size, precision, centre);
  std::vector<double> penalty(size);
  for (Index t = 0; t < count; ++t) {
    for (Index j = 0; j < size; ++j) penalty[j] = scales[t] * weights[j];
    std::copy_n(descent.solve(penalty).begin(), size, path + t * size);
  }
}

}  // namespace lmmcore
