// t and F tests of one fit's fixed effects, for the loops over many fits.
#pragma once

#include "fit/problem.h"
#include "inference/variability.h"

namespace lmmcore {

// Where the denominator's degrees of freedom come from. Kenward and Roger adjust the covariance too.
enum class Degrees {
  satterthwaite,
  satterthwaite_expected,
  kenward_roger,
  kenward_roger_observed,
  residual,
  normal
};

// L coef = values. L has independent rows, and a column for each given fixed column.
struct Hypothesis {
  Matrix contrast;
  Vector values;
};

class Tester {
 public:
  // The problem's engine must be at the solution, and stay there. All arguments must outlive this.
  Tester(const Context& context, const Model& model, Problem& problem, const Solution& solution,
         Degrees degrees);

  // Writes the standard error and the degrees of freedom of some given columns, each at its own place.
  void test_coefficients(const std::vector<int>& columns, double* se, double* df) const;
  ContrastTest test(const Hypothesis& hypothesis) const;

 private:
  bool is_adjusted() const {
    return degrees_ == Degrees::kenward_roger || degrees_ == Degrees::kenward_roger_observed;
  }
  bool is_counted() const { return degrees_ == Degrees::residual || degrees_ == Degrees::normal; }
  double counted_degrees() const;
  ContrastDerivatives differentiate(const Matrix& conditioned) const;

  const Context& context_;
  const Design& design_;
  Solver& engine_;
  const Solution& solution_;
  Degrees degrees_;
  Chart chart_;
  Matrix covariance_;    // of the parameters' estimates
  Matrix combinations_;  // a square root of the chart's part of that, if the covariance is adjusted
};

// Kenward and Roger (1997), section 4, for q contrasts whose unadjusted covariance is the identity, with
// estimates z. `slopes` has a column vec(that covariance's derivative) for each parameter, whose estimates
// have the `covariance`. Gives F and its denominator's degrees of freedom, or NaN where the method has no
// answer.
std::pair<double, double> kenward_roger(const Context& context, const Vector& z, const Matrix& slopes,
                                        const Matrix& adjusted, const Matrix& covariance);

}  // namespace lmmcore
