// Henderson's equations by blocks.
//
// The leaf factor goes first, level by level: V1 = I + Z1 D1 Z1' is block diagonal. The other columns
// W = [Z2 X] then form the reduced system, with Lambda Lambda' = D2 (and Lambda = I on X):
//
//     E = Lambda' W'V1^-1 W Lambda        C = E + J, with J = I on Z2 and 0 on X        Sigma = C^-1
//     C v = Lambda' W'V1^-1 y             (b2, beta) = Lambda v
//     P = V1^-1 - V1^-1 W Omega W'V1^-1   Omega = Lambda Sigma Lambda'
//     Lambda' Z2'P Z2 Lambda = E Sigma    Lambda' Z2'P y = v        (both on the rows and columns of Z2)
//
// A factor whose levels have the precision Q has Q (x) I in J (engine/priors.h). The last line is then J
// Sigma E and J v, and its directions are Q^-1 (x) E. So the traces and the moved columns keep their form,
// and each product of two scores gains a J.
//
// That line says nothing along the null directions of D2, and the boundary test needs those. So a
// zero eigenvalue is replaced by 2^-100. That changes no digit of any result, while rows and columns
// of that scale keep their relative accuracy through the factorisation, and dividing recovers them.
#pragma once

#include "design/products.h"
#include "engine/engine.h"
#include "engine/leaf.h"
#include "engine/priors.h"

namespace lmmcore {

class Henderson : public Solver {
 public:
  // All arguments but the criterion must outlive the engine.
  Henderson(const Context& context, const Products& products, const ResponseProducts& response,
            const Criterion& criterion);

  double evaluate(const Covariances& covariances) override;
  double noise() const override { return noise_; }
  Derivatives differentiate(const Directions& directions, Detail detail) override;
  ContrastDerivatives differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                              const Matrix& combinations) override;
  Work work(int num_directions) const override { return work_for(layout_, num_directions); }
  static Work work_for(const Layout& layout, int num_directions);

  double residual_squares() const override { return residual_squares_; }
  double total_squares() const override { return total_squares_; }
  double residual_variance() const override { return criterion_.variance(residual_squares_); }
  Vector fixed_effects() override { return coefficients().tail(layout_.num_fixed()); }
  Matrix fixed_factor() const override { return cholesky_.corner(layout_.num_random); }
  std::vector<Matrix> scores() override;
  std::vector<Matrix> conditional_covariances() override;
  void let_derivatives_spoil() override { may_spoil_ = true; }
  Gram gram(const Covariances& covariances) override;
  std::unique_ptr<Solver> restricted_to(const std::vector<int>& factors, Covariances covariances) override;

  const Layout& layout() const { return layout_; }
  const Covariances& covariances() const { return covariances_; }
  // The size of the residual variances before the rows were whitened, to which covariances are relative.
  void set_variance_unit(double unit) { variance_unit_ = unit; }
  Vector coefficients();  // (b2, beta)
  // Omega, without X under ML. It is at hand after `find_omega`, and after derivatives without an exact F.
  void find_omega();
  const BlockMatrix& omega() const { return inverse_; }

  // What the reduced system explains of some columns h, from a row h'V1^-1 W for each.
  struct Explained {
    Matrix spherical;             // v, as rows
    Matrix squares;               // h'V1^-1 h - h'P h
    Matrix coefficients, scores;  // a column for each: Lambda v, and the u of `scores`
  };
  Explained explain(Matrix reduced);
  // h'P Z E u, for each direction of the last derivatives, less h'V1^-1 Z E u for those of the leaf.
  Matrix across_directions(const Explained& explained) const;

  // After the response's products have changed: its fixed effects and scores, without a new factorisation.
  void solve_again();
  // The factor of C and Sigma on its pattern, for any square roots of the covariances, by factor. It spoils
  // the last evaluation.
  struct Inverse {
    const BlockCholesky& cholesky;
    const BlockMatrix& selected;
  };
  Inverse invert_at(const std::vector<Matrix>& roots);

 private:
  // The sums over levels that the derivatives are made of; Sigma stands for its part that T uses.
  struct Sums {
    std::vector<Matrix> traces, squares;  // by factor: of diagonal blocks of T, and of u u'
    Matrix leaf_moved, reduced_moved;     // h'V1^-1 h and h'V1^-1 W for the leaf's h = Z1 E u
    Matrix rough_products;
  };

  int limit() const { return criterion_.restricted ? layout_.order() : layout_.num_random; }
  void set_covariances(const Covariances& covariances);
  // Forms E and the right side at the present Lambda. Returns log|V1|.
  double eliminate_leaf(const Matrix& covariance);
  // Factorises C and solves forward. False if C is not positive definite.
  bool factorise();
  // Adds the first pivots' logarithms and how much cancelled in them.
  void add_pivots(int count, double& log_det, double& cancelled) const;
  const Matrix& spherical();  // v', as one row
  // Multiplies the columns of each node by its block.
  void scale_columns(Matrix& rows, const std::vector<Matrix>& blocks) const;
  // W_c'V^-1 [W_c y] and y'V^-1 y, for some columns c. Their factors must have covariance zero.
  Matrix conditional_products(const std::vector<int>& columns);
  void invert(int limit);
  void form_omega();
  // The sums of factors other than the leaf are in Lambda's coordinates.
  Sums sum_levels(const Matrix& leaf_directions, Matrix* dense_inverse,
                  const Directions* for_rough = nullptr);
  // Those of factors other than the leaf, in Lambda's coordinates.
  Directions scaled_directions(Directions directions) const;
  Matrix projected_products(const std::vector<Matrix>& effects);
  bool is_in_tail(int factor) const;
  Matrix rough_products(const Directions& scaled, const Matrix& diagonal_blocks) const;
  static Matrix products_from(const Matrix& block_squares, const Matrix& row_directions,
                              const Matrix& column_directions);
  std::vector<Matrix> unscaled(std::vector<Matrix> traces) const;
  std::vector<Matrix> traces_at(const Covariances& covariances);
  static double dense_products_work(const Layout& layout);
  Matrix dense_products(const Directions& scaled, const Matrix& inverse);
  // `known` is empty, or has F between the directions that are not the leaf's. With a `short_step` each
  // difference takes one evaluation.
  Matrix differenced_products(const Directions& directions, std::vector<Matrix> at_base, const Matrix& known,
                              std::optional<double> short_step);
  std::optional<double> short_step() const;

  const Context& context_;
  const Layout& layout_;
  Criterion criterion_;
  Leaf leaf_;
  Covariances covariances_;
  std::vector<Matrix> lambda_, lambda_transposed_, lambda_inverse_;  // by kind of node
  BlockMatrix scaled_;                                               // E
  Priors priors_;
  BlockCholesky cholesky_;
  BlockMatrix inverse_;  // Sigma, then Omega
  Matrix reduced_response_, forward_, spherical_;
  Matrix couplings_;  // a row for each direction, for `across_directions`
  bool may_spoil_ = false;
  double variance_unit_ = 1;
  double total_squares_ = 0, residual_squares_ = 0, noise_ = 0;
};

// An engine on dense equations, from the products of their columns and the response. `factors` are as for
// `dense_layout`, and their columns come level by level, before the fixed ones.
std::unique_ptr<Solver> dense_henderson(const Context& context, std::vector<Layout::Block> factors,
                                        int num_fixed, const Matrix& products, const Criterion& criterion);

}  // namespace lmmcore
