// Henderson's equations from the rows: where the residuals have a structure, or a term is not plain.
//
// With R = L L', the rows L^-1 [Z X y] have independent residuals. So an evaluation refills their products,
// and adds log|R| to the criterion of engine/henderson.h, which also gives the derivatives in the effects'
// covariances. Those in the residuals' parameters take a pass over the rows. With B_a = L^-1 R_a L^-T, e the
// whitened conditional residuals, and H the covariance of the fitted values (without X under ML),
//
//     t_a = the slope of log|R| + tr(R^-1 H), at a fixed H        s_a = e'B_a e / phi        h_a = B_a e
//
// and Q follows from the columns h as it does for the effects.
#pragma once

#include "engine/henderson.h"
#include "engine/residual/posterior.h"

namespace lmmcore {

class ResidualHenderson final : public Solver {
 public:
  struct Rows {
    const Design& design;  // as the equations have it
    const ResidualEquations& equations;
    const Residual& residual;
    int num_added;  // 1 if an empty leaf comes before the model's factors
  };
  // What the rows and y refer to must outlive the engine.
  ResidualHenderson(const Context& context, const Rows& rows, const PilotedResponse& y,
                    const Criterion& criterion);

  double evaluate(const Covariances& covariances) override;
  double noise() const override { return noise_; }
  Derivatives differentiate(const Directions& directions, Detail detail) override;
  ContrastDerivatives differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                              const Matrix& combinations) override;
  Work work(int num_directions) const override { return work_for(rows_, num_directions); }
  static Work work_for(const Rows& rows, int num_directions);

  double residual_squares() const override { return has_value_ ? inner_.residual_squares() : kNaN; }
  double total_squares() const override { return inner_.total_squares(); }
  double residual_variance() const override { return inner_.residual_variance(); }
  Vector fixed_effects() override;
  Matrix fixed_factor() const override;
  std::vector<Matrix> scores() override { return of_model(inner_.scores()); }
  std::vector<Matrix> conditional_covariances() override {
    return of_model(inner_.conditional_covariances());
  }
  Gram gram(const Covariances& covariances) override;
  std::unique_ptr<Solver> restricted_to(const std::vector<int>& factors, Covariances covariances) override;

  // As Preparation::project, at the last evaluation.
  void project(MatrixView columns);
  // Its diagonal. The criterion must be restricted, and the equations must reach second neighbours.
  Vector projection_diagonal();
  // The equations of the whitened rows at the last evaluation.
  const Design& design() const { return turned_ ? *turned_->design : rows_.design; }
  Henderson& whitened() { return inner_; }
  const Products& products() const { return products_; }

 private:
  // A pass gives each run to a body, with the root at the pass's parameters.
  using Body = std::function<void(RunPosterior&, ResidualRoot&, double* sums)>;
  Vector sum_runs(const Vector& theta, bool with_slopes, Index num_more, Index size, const Body& body);

  // The model's lists by factor, less the residuals' entry, as the equations have them; and back.
  std::vector<Matrix> of_equations(std::vector<Matrix> by_factor, const Matrix& empty_leaf) const;
  std::vector<Matrix> of_model(std::vector<Matrix> by_factor) const;
  // Sets the covariances, and returns the residuals' parameters with no variance of zero.
  Vector take_covariances(const Covariances& covariances);
  Vector lifted(double share) const;
  double widening() const;
  bool fill(const Vector& theta);
  double evaluate_at(const Vector& theta);
  // See turning.cpp. False if that fails.
  bool has_lost_digits(double value);
  bool turn();
  void turn_back();
  bool is_banded() const { return rows_.residual.correlation().is_markov || is_diagonal(); }
  bool is_diagonal() const { return !rows_.design.spec().residual.groups; }

  // Those of "us", where it had to be made regular for the last evaluation; otherwise 0.
  Index num_singular_parameters() const;
  // Sets the basis, and returns the directions in terms of it.
  Matrix choose_basis(Matrix directions);
  // Along the effects' directions, and then the basis. `squares` receives h'h.
  Derivatives first_order(const Directions& of_effects, Detail detail, Matrix& squares);
  // At a singular "us", those of nearby points extrapolated; otherwise nothing. It ends at the last
  // evaluation.
  std::optional<Derivatives> extrapolated_slopes(const Directions& of_effects);
  // Adds F and the curvature. The second spoils the last evaluation, and needs a regular R.
  void complete(const Directions& of_effects, Detail detail, Matrix squares, Derivatives& derivatives);
  void add_second_order(const Directions& of_effects, Detail detail, const Matrix& squares,
                        Derivatives& derivatives);
  // The gradients of log|R| + tr(R^-1 H) and of r'R^-1 r at these parameters, side by side, for the H and the
  // conditional residuals r of the last derivatives.
  Matrix held_gradients(const Vector& theta);
  Matrix information();   // tr(B_a B_b)
  Matrix hat_products();  // tr(H B_a B_b), for the whitened H of the last derivatives

  const Context& context_;
  Rows rows_;
  PilotedResponse y_;
  Vector given_pilot_;
  struct Turned {
    std::unique_ptr<const Design> design;  // with X T
    Matrix turn;                           // T, upper triangular
    Vector fit;                            // what is taken out of y, by column of X
  };
  std::unique_ptr<Turned> turned_;
  Criterion criterion_;
  Products products_;
  ResponseProducts response_;
  Henderson inner_;
  Covariances covariances_;  // of the equations' factors
  Vector given_theta_, theta_;
  Matrix basis_;  // what passes take slopes along; empty for the parameters themselves
  std::optional<ResidualDeterminant> determinant_;  // at theta_, for which the products are filled
  double widening_ = 1;                             // what they take R to be multiplied by
  bool has_value_ = false;
  double noise_ = 0;
};

}  // namespace lmmcore
