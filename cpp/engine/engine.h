// What an optimiser knows of a model. With V = I + Z D Z', r2 = y'Py and nu degrees of freedom,
//
//     d(D) = log|V| + [restricted] log|X'V^-1 X| + nu (1 + log(2 pi r2 / nu)) + constant
//
// or, for a known sigma, nu log(2 pi sigma^2) + r2 / sigma^2 in place of the third term.
#pragma once

#include <cmath>
#include <optional>

#include "covariance/parameters.h"

namespace lmmcore {

struct OverflowError : Error {
  OverflowError() : Error("The covariances are too large for double precision.") {}
};

struct Criterion {
  bool restricted;
  double degrees;
  std::optional<double> sigma;
  double constant;

  double variance(double squares) const { return sigma ? *sigma * *sigma : squares / degrees; }
  // d, from the sum of its log determinants and r2.
  double value(double log_det, double squares) const {
    constexpr double kLogTwoPi = 1.8378770664093454836;
    const double phi = variance(squares), d = log_det + degrees * (kLogTwoPi + std::log(phi)) +
                                              std::max(squares, 0.0) / phi + constant;
    return phi > 0 && std::isfinite(d) ? d : kInfinity;
  }
  // The rounding error in that value. `cancelled` sums each pivot's ratio before and after elimination, and
  // r2 was found by subtraction from `total`.
  double noise(double value, double log_det, double cancelled, double squares, double total) const {
    return 2 * kEpsilon * (std::abs(value) + std::abs(log_det) + 2 * (cancelled + total / variance(squares)));
  }
  double profiled() const { return sigma ? 0 : 1 / degrees; }
};

// How much of F is wanted. A rough F costs next to nothing. With `observed`, F and the curvature may be off
// by the same matrix, which leaves the observed information exact.
enum class Detail { none, rough, observed, exact };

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
  std::vector<Matrix> slopes = {};  // by factor: the gradient of d in its covariance
  Matrix curvature = {};            // what V's second derivatives add to the Hessian; empty if V is linear
  Matrix trace_covariance = {};     // of the Monte Carlo error of t; empty if it has none
  Matrix coefficient_slopes = {};   // Phi X'V^-1 V_a P y, which is minus the slope of the fixed effects
  bool is_only_observed = false;    // whether Detail::observed gave less than Detail::exact would
  bool is_differenced = false;      // whether an exact F has only about eight digits

  Vector score() const { return trace - quadratic; }
  Matrix average() const { return moved - profiled * quadratic * quadratic.transpose(); }
  Matrix expected() const { return products - profiled * trace * trace.transpose(); }
  Matrix observed() const { return curved(average() + moved - products); }
  Matrix curved(Matrix hessian) const {
    if (curvature.size() > 0) hessian += curvature;
    return hessian;
  }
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

// How an engine that samples its traces and its log determinant is to do so.
struct Sampling {
  uint64_t seed = 0;
  int num_probes = 16;
  double least_gain = 1e-5;  // A step that gains less moves the estimates by 0.003 standard errors.
};

class Engine {
 public:
  virtual ~Engine() = default;

  // d, or infinity where rounding makes it meaningless. The other calls are about the last evaluation.
  virtual double evaluate(const Covariances& covariances) = 0;
  // The size of the rounding error in d.
  virtual double noise() const = 0;
  // Over how many independent blocks of rows, in effect, that error is spread. Infinity if that is not known.
  virtual double num_noisy_blocks() const { return kInfinity; }
  virtual Derivatives differentiate(const Directions& directions, Detail detail) = 0;
  // L has a row for each contrast, and `combinations` a column for each w.
  virtual ContrastDerivatives differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                                      const Matrix& combinations) = 0;
  virtual Work work(int num_directions) const = 0;

  // Whether d, t and F have Monte Carlo errors. `noise` is then at least the least gain worth a step.
  virtual bool is_sampled() const { return false; }
  // How far those errors may put d above what the last derivatives predict for it.
  virtual double slack() const { return 0; }
  // False if an iterative solve stopped short of its tolerance.
  virtual bool is_solved() const { return true; }
};

inline void require_solved(const Engine& engine) {
  if (engine.is_solved()) return;
  throw Error(
      "Conjugate gradients did not converge, as the groupings are too weakly linked for variances this "
      "large. Use solver='direct'.");
}

// What some rows add to an evaluation, before the fixed effects are eliminated. X'V^-1 X may be singular.
struct Gram {
  Matrix products;  // [X y]'V^-1 [X y]
  Vector totals;    // the sums of squares from which its diagonal was found by subtraction
  double log_det;   // log|V|, or infinity where rounding makes it meaningless
  double cancelled;
};

// An engine that has the rows' sums at hand, and so can give the whole solution at its last evaluation.
class Solver : public Engine {
 public:
  // r2, or NaN if the evaluation failed before it.
  virtual double residual_squares() const = 0;
  // The sum of squares from which r2 was found by subtraction.
  virtual double total_squares() const = 0;
  virtual double residual_variance() const = 0;
  // The conditioned fixed effects, and the Cholesky factor of X'V^-1 X.
  virtual Vector fixed_effects() = 0;
  virtual Matrix fixed_factor() const = 0;
  // By factor, with a row for each level: the u for which the conditional modes are D u.
  virtual std::vector<Matrix> scores() = 0;
  // By factor: Var(b | y) / phi at known fixed effects, with a column vec(block) for each level. That of a
  // level without rows may be NaN.
  virtual std::vector<Matrix> conditional_covariances() = 0;
  // From now on derivatives may leave the engine at another point, where coming back would take an
  // evaluation.
  virtual void let_derivatives_spoil() {}
  // A far cheaper engine for some factors alone, with the others held at `covariances`; or null if there is
  // none. Its factor 0 is empty, and the chosen ones follow. This engine is left at another point.
  virtual std::unique_ptr<Solver> restricted_to(const std::vector<int>& /*factors*/,
                                                Covariances /*covariances*/) {
    return nullptr;
  }

  // It holds from the next evaluation on.
  virtual void set_sampling(const Sampling&) {}
  // The Monte Carlo standard deviation of d.
  virtual double criterion_error() const { return 0; }

  // Of its own rows. It is no evaluation, and spoils the last one.
  virtual Gram gram(const Covariances& covariances) = 0;
  // Later evaluations add this to [X y]'V^-1 [X y], as if there were other rows, independent of its own and
  // with no covariance parameters.
  void set_other_rows(Matrix products) { other_rows_ = std::move(products); }

 protected:
  Matrix other_rows_;  // empty for none
};

}  // namespace lmmcore
