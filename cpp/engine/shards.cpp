#include "engine/shards.h"

namespace lmmcore {

bool Question::is_near(const Question& other, double tolerance) const {
  const auto near = [&](const Matrix& a, const Matrix& b) {
    return a.rows() == b.rows() && a.cols() == b.cols() &&
           (a.size() == 0 || ((a - b).array().abs() <= tolerance * a.cwiseAbs().maxCoeff()).all());
  };
  const auto all_near = [&](const std::vector<Matrix>& a, const std::vector<Matrix>& b) {
    return std::equal(a.begin(), a.end(), b.begin(), b.end(), near);
  };
  return topic == other.topic && num_directions == other.num_directions && restricted == other.restricted &&
         detail == other.detail && degrees_per_level == other.degrees_per_level &&
         std::abs(variance - other.variance) <= tolerance * variance &&
         pilot.has_value() == other.pilot.has_value() && (!pilot || near(*pilot, *other.pilot)) &&
         all_near(covariances, other.covariances) && all_near(directions, other.directions) &&
         near(gram, other.gram) && near(combinations, other.combinations);
}

Matrix column_products(const Context& context, const Matrix& columns) {
  Matrix products = Matrix::Zero(columns.cols(), columns.cols());
  if (columns.size() > 0) dense::transpose_times(context, columns, columns, products.data());
  return products;
}

Matrix sum_of_squared_combinations(const Context& context, const Matrix& fixed_products, Index num_fixed,
                                   const Matrix& combinations) {
  Matrix sum = Matrix::Zero(num_fixed, num_fixed);
  for (Index w = 0; w < combinations.cols(); ++w) {
    const Vector combined = fixed_products.lazyProduct(combinations.col(w));
    sum += column_products(context, ConstMatrixView(combined.data(), num_fixed, num_fixed));
  }
  return sum;
}

}  // namespace lmmcore
