// What the named algorithms share: how they report a step, and who decides that they have converged.
#pragma once

#include "optimize/newton.h"

namespace lmmcore {

constexpr double kNotGiven = kNaN;

struct Step {
  int iteration;  // 0 is a start
  double value;
  const Point* point = nullptr;
  double gain = kNotGiven;      // that the algorithm's own model predicted
  double length = kNotGiven;    // the share of the step that was taken, or a grid's spacing
  double change = kNotGiven;    // the largest relative change of the estimates
  double variance = kNotGiven;  // the residual one, if it is not the engine's
};

// Called with the engine at the step's point.
using Observer = std::function<void(const Step&)>;

// The default optimiser's convergence test, without its steps.
class Judge {
 public:
  Judge(const Context& context, Engine& engine, const Space& space, double tolerance);
  Judge(const Judge&) = delete;

  // Sets the gap. If the test is passed it sets the stop too, and a variance that is within the tolerance
  // of its bound is put on it. The engine is left at the point.
  bool accepts(Optimum& at);

  const std::vector<bool>& is_confounded() const { return newton_.is_confounded(); }
  int evaluations() const { return newton_.evaluations(); }

 private:
  const Space& space_;
  Settings settings_;
  Newton newton_;
};

// The scalings that make Space::directions those of the Thetas' own entries.
std::vector<Matrix> unit_scalings(const Space& space);

// S X S', for an X that is positive semi-definite but for rounding and has at most this rank.
dense::Spectrum theta_of(const Matrix& scaling, const Matrix& x, int most_rank);

// A B and A B A', by plain loops: they are for small matrices.
Matrix small_product(const Matrix& a, const Matrix& b);
Matrix congruence(const Matrix& a, const Matrix& b);

}  // namespace lmmcore
