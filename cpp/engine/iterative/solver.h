// The iterative engine, for crossed factors whose factorisation would fill in too much.
//
// `Equations` absorbs the leaf and the iterated factors from the border's columns U = [Zb X y]. What is left
// is small and dense, and is solved exactly. With Lambda Lambda' = D on Zb, and Lambda = I on X:
//
//     Gamma = U'Va^-1 U        L L' = Lambda' Gamma Lambda + (I on Zb)        Psi = Lambda (L L')^-1 Lambda'
//     P = Va^-1 - Va^-1 U Psi U'Va^-1        (the last two without y)
//
// So the solution and the average information have no Monte Carlo error at given covariances. The log
// determinant, the traces and F do: see probes.h.
#pragma once

#include "engine/engine.h"
#include "engine/iterative/probes.h"

namespace lmmcore::iterative {

class IterativeSolver final : public Solver {
 public:
  // `products` is Crossings::border with the response's. All arguments but the criterion must outlive the
  // engine. Without `has_value` an evaluation draws no probes, and its result lacks log|S|.
  IterativeSolver(const Context& context, const Arrangement& arrangement, const Crossings& crossings,
                  const Panel& products, const Criterion& criterion, bool has_value);

  double evaluate(const Covariances& covariances) override;
  double noise() const override { return std::max(rounding_, is_sampled() ? sampling_.least_gain : 0); }
  Derivatives differentiate(const Directions& directions, Detail detail) override;
  ContrastDerivatives differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                              const Matrix& combinations) override;
  Work work(int num_directions) const override {
    return work_for(arrangement_, crossings_.num_applied_numbers, num_directions);
  }
  // `num_applied` is the numbers that an iteration of conjugate gradients reads.
  static Work work_for(const Arrangement& arrangement, double num_applied, int num_directions);

  bool is_sampled() const override { return arrangement_.num_iterated > 0; }
  double slack() const override;
  bool is_solved() const override { return equations_.is_solved(); }
  void set_sampling(const Sampling& sampling) override;
  double criterion_error() const override { return sample_ ? sample_->error : 0; }
  // The same as the probes' own spread gives it, which a few probes can get far wrong.
  double criterion_spread() const;

  double residual_squares() const override { return residual_squares_; }
  double total_squares() const override {
    return products_.at(products_.count() - 1)[arrangement_.num_border];
  }
  double residual_variance() const override { return criterion_.variance(residual_squares_); }
  Vector fixed_effects() override { return coefficients_.tail(arrangement_.num_fixed()); }
  Matrix fixed_factor() const override {
    return factor_.bottomRightCorner(arrangement_.num_fixed(), arrangement_.num_fixed());
  }
  std::vector<Matrix> scores() override;
  std::vector<Matrix> conditional_covariances() override;
  std::unique_ptr<Solver> restricted_to(const std::vector<int>& factors, Covariances covariances) override;
  Gram gram(const Covariances&) override { throw Error("The iterative solver does not take shards."); }

  // For lanes w with an entry for each effect and fixed column: the variance of w'(b, beta) given y, over
  // phi.
  Vector posterior_variances(const Panel& rows);
  // The same for rows w that have entries for the border alone.
  Vector border_variances(const Matrix& rows) const {
    return forward_border(rows, arrangement_.num_border).rowwise().squaredNorm();
  }
  // The residual of a solve, relative to its right side, where an error matters in the first order.
  void set_tolerance(double tolerance) { tolerance_ = tolerance; }

 private:
  // What the probes gave at one point. A matrix has a row for each.
  struct Sample {
    Covariances covariances;
    Vector log_det;
    double error;
    std::vector<Matrix> traces;  // by factor: what each subtracts from vec(the sum of T's diagonal blocks)
  };

  Index limit() const {
    return criterion_.restricted ? arrangement_.num_border : arrangement_.num_border_effects;
  }
  ConstMatrixView gamma() const {
    return scores_.columns(arrangement_.first_border, arrangement_.num_border + 1);
  }
  double find_value(double log_det);
  const Sample& sample();
  // Rows times Psi, and times half of it, for the first `limit` columns of the border.
  Matrix forward_border(const Matrix& rows, Index limit) const;
  Matrix solve_border(const Matrix& rows, Index limit) const;
  // The border's scores in the coordinates of L, so that their squares are what it takes from T.
  Panel explained_scores(Index limit) const;
  const Vector& response_scores();  // Z'P y, by effect

  struct Weighed {
    Panel scores;         // Z'P Z e, with P short of X if the limit is
    Matrix products;      // e' times those
    Matrix coefficients;  // of the border, for the response Z e
  };
  Weighed weigh(const Panel& effects, double tolerance, Index limit);
  // By factor: the sum of T's diagonal blocks, but for what the probes add.
  std::vector<Matrix> known_traces(const Panel& explained);
  Matrix border_products(const Directions& directions, const Panel& explained) const;
  Matrix sampled_products(const Directions& directions);
  // Adds what the probes give to the conditional covariances' known parts.
  void add_sampled_covariances(std::vector<Matrix>& known);

  const Context& context_;
  const Arrangement& arrangement_;
  const Crossings& crossings_;
  const Panel& products_;
  Criterion criterion_;
  bool has_value_;
  Sampling sampling_;
  double tolerance_ = 1e-7;
  Equations equations_;

  Covariances covariances_;
  double value_ = kNaN, residual_squares_ = kNaN, rounding_ = 0;
  Panel scores_, coupled_;  // [W Z1 U]'Va^-1 U, and the start that it leaves for the next
  Matrix lambda_, factor_;
  Vector coefficients_, response_scores_;
  std::optional<Sample> sample_, differentiated_;

  // The last derivatives, which the driver asks for again to find the error of the estimates.
  struct Remembered {
    Directions directions;
    Derivatives derivatives;
  };
  std::optional<Remembered> remembered_;
};

}  // namespace lmmcore::iterative
