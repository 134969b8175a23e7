// What an optimiser knows of a model. With V = I + Z D Z', r2 = y'Py and nu degrees of freedom,
//
//     d(D) = log|V| + [restricted] log|X'V^-1 X| + nu (1 + log(2 pi r2 / nu)) + constant
//
// or, for a known sigma, nu log(2 pi sigma^2) + r2 / sigma^2 in place of the third term.
#pragma once

#include <optional>

#include "covariance/parameters.h"

namespace lmmcore {

struct Criterion {
  bool restricted;
  double degrees;
  std::optional<double> sigma;
  double constant;
};

// How much of F is wanted. A rough F costs next to nothing.
enum class Detail { none, rough, exact };

// For directions E_a, with u = Z'Py, G = Z'PZ, T = G if restricted and Z'V^-1 Z otherwise, and phi
// the residual variance (known, or r2 / nu). The informations are second derivatives of d.
struct Derivatives {
  Vector trace;      // t_a = tr(T E_a)
  Vector quadratic;  // s_a = u'E_a u / phi
  Matrix moved;      // Q_ab = u'E_a G E_b u / phi
  Matrix products;   // F_ab = tr(T E_a T E_b), as far as it was asked for
  double profiled;   // 1 / nu, or 0 for a known sigma

  // With Detail::rough, F_ab is right where both directions are complete. Otherwise it lacks the smaller
  // terms if they are on one factor, and is zero if not. It may be empty.
  std::vector<bool> is_complete = {};

  Vector score() const { return trace - quadratic; }
  Matrix average() const { return moved - profiled * quadratic * quadratic.transpose(); }
  Matrix expected() const { return products - profiled * trace * trace.transpose(); }
  Matrix observed() const { return average() + moved - products; }
};

// For contrasts L of the conditioned fixed effects, with Phi = (X'V^-1 X)^-1 and A = V^-1 X Phi L'.
struct ContrastDerivatives {
  Matrix covariance;          // L Phi L'
  std::vector<Matrix> first;  // its derivatives, A'V_a A
  Matrix second;              // the sum of A'V_w P V_w A over some combinations w of the directions
};

// Multiply-adds, roughly, of an evaluation with derivatives, and what F adds to that.
struct Work {
  double iteration, products;
};

class Engine {
 public:
  virtual ~Engine() = default;

  // d, or infinity where rounding makes it meaningless. The other calls are about the last evaluation.
  virtual double evaluate(const Covariances& covariances) = 0;
  // The size of the rounding error in d.
  virtual double noise() const = 0;
  virtual Derivatives differentiate(const Directions& directions, Detail detail) = 0;
  // L has a row for each contrast, and `combinations` a column for each w.
  virtual ContrastDerivatives differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                                      const Matrix& combinations) = 0;
  virtual Work work(int num_directions) const = 0;
};

}  // namespace lmmcore
