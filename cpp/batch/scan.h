// Association scans: each of many predictors is added alone to a fitted model's fixed effects, and tested.
//
// With the relative covariances held, a column h has a = h'P h and b = h'P y. Its coefficient is b / a with
// the variance sigma^2 / a, and it takes b^2 / a off y'P y. With an interaction, the first column is
// eliminated from the second. Where one of those differences loses its digits, the larger model is solved
// instead.
#pragma once

#include "batch/added_columns.h"
#include "batch/forms.h"

namespace lmmcore {

// An entry for each predictor, with NaN where there is no value.
struct ScanResults {
  Vector estimate, se, df;
  Eigen::VectorXi status;
};

class TurnedRows;

class Scanner {
 public:
  // The model and y must outlive this.
  Scanner(const Model& model, const double* y, NullFit null, Units units);
  ~Scanner();
  Scanner(const Scanner&) = delete;  // its parts point into it

  // It comes first, and prepares `held` for about so many predictors in all, or for none. Returns how many
  // predictors go together.
  Index prepare(const Context& context, Index num_held);
  ScanResults held(const Context& context, const Predictors& predictors) const;
  // With all parameters estimated anew, and Satterthwaite's degrees of freedom.
  ScanResults refitted(const Context& context, const Predictors& predictors) const;

  const Units& units() const { return units_; }

 private:
  void hold(const Context& context, Index count);
  Index refits_at_once() const;
  // The columns that some predictors add to the model of `added_`.
  Matrix columns_of(const Context& context, const Matrix& tile) const;
  bool may_centre(const Context& context) const;
  // Null where too few digits are left. The arguments are one predictor's, by pair or by column.
  std::optional<ColumnTest> test(const Eigen::RowVectorXd& forms, const Eigen::RowVectorXd& crossed,
                                 const Eigen::RowVectorXd& sizes) const;

  const Model& model_;
  const double* y_;
  NullFit null_;
  Units units_;
  std::unique_ptr<TurnedRows> turned_;  // if there are such rows, the columns are added there
  std::optional<AddedColumns> added_;

  // Refits use the next one too. The rest is for `held`.
  Units centred_;  // with the interaction's variable about its mean, which leaves its coefficient as it is
  bool centres_predictors_ = false;
  double squares_ = 0;  // y'P y
  // A row for each u: A_u'P y; and what multiplies g^2 in the sum from which h_u'P h_u is found by
  // subtraction.
  Matrix crossed_, sizes_;
  std::unique_ptr<QuadraticForms> forms_;
};

}  // namespace lmmcore
