// The variance of the error of x'beta + z'b as a prediction, over sigma^2: w'C^-1 w for Henderson's C.
//
// All effects are spherical. Given the reduced system's unknowns, those of a leaf level have precision
// N = I + B'B = G G', with B = R Lambda1, and their mean moves by -N^-1 B'c, with c = Q'W Lambda. So for a
// row with loadings l on the leaf and w on the rest,
//
//     a = G^-1 l        v = w - (G^-1 B'c)'a        variance = a'a + v' Sigma v
//
// Sigma is the selected inverse of the reduced system. It has every entry that a fitted row needs.
#pragma once

#include "fit/model.h"

namespace lmmcore {

// Rows to predict. The arrays are borrowed.
struct PredictedRows {
  struct Effects {
    const int32_t* codes;                // -1 for a level that was not fitted
    std::vector<const double*> columns;  // null: ones
  };
  Index count = 0;
  Columns fixed;
  std::vector<Effects> terms;     // empty for the fixed part alone
  bool with_new_effects = false;  // whether the effects of a level that was not fitted are to be predicted
};

Vector row_variances(const Context& context, const Model& model, const Point& point,
                     const PredictedRows& rows);

// The same for a marginal design.
Vector marginal_row_variances(const Context& context, const Model& model, const Point& point,
                              const PredictedRows& rows);

}  // namespace lmmcore
