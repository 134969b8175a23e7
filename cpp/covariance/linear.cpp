// D = sum of theta_j B_j, for all such terms together. A parameter whose matrices are all positive
// semi-definite is a variance and is not negative. The others are free as long as each D is a covariance.
#include <cmath>

#include "covariance/structure.h"
#include "linalg/dense.h"

namespace lmmcore {

Cone linear_cone(const std::vector<std::vector<BasisMatrix>>& bases, std::vector<Curve::Term> terms,
                 bool conditioned) {
  int count = 0;
  for (const Curve::Term& term : terms) {
    for (const BasisMatrix& basis : bases[term.term]) count = std::max(count, basis.parameter + 1);
  }
  auto curve = std::make_shared<Curve>();
  curve->lower = Vector::Zero(count);
  curve->upper = Vector::Constant(count, kInfinity);
  curve->start = curve->degrees = Vector::Ones(count);
  curve->is_linear = true;
  Vector sizes = Vector::Zero(count);
  for (const Curve::Term& term : terms) {
    for (const auto& [j, matrix] : bases[term.term]) {
      const Matrix loaded = term.loadings * matrix * term.loadings.transpose();
      sizes[j] = std::max(sizes[j], loaded.norm());
      const Vector values = dense::spectrum(matrix).values;
      if (values.minCoeff() >= -1e-12 * values[0]) continue;
      curve->lower[j] = -kInfinity;
      curve->start[j] = 0;
    }
  }
  for (int j = 0; j < count; ++j) sizes[j] = conditioned && sizes[j] > 0 ? sizes[j] : 1;

  std::vector<Matrix> maps;  // by term: from theta to vec(D)
  for (Curve::Term& term : terms) {
    const Index k = term.loadings.cols();
    Matrix& map = maps.emplace_back(Matrix::Zero(k * k, count));
    for (const auto& [j, matrix] : bases[term.term]) MatrixView(&map(0, j), k, k) = matrix / sizes[j];
    if (curve->lower.minCoeff() < 0) {
      // Any congruence keeps the constraint. This one takes out the units of the effects.
      Vector units = map.cwiseAbs().rowwise().maxCoeff()(Eigen::seqN(0, k, k + 1));
      for (Index i = 0; i < k; ++i) units[i] = units[i] > 0 ? 1 / std::sqrt(units[i]) : 1;
      const Matrix both = units * units.transpose();
      curve->constraints.push_back(
          {static_cast<int>(k), Vector::Zero(k * k), ConstVectorView(both.data(), k * k).asDiagonal() * map});
    }
    term.covariance = {k * k, [map](const Complex* theta, Complex* covariance) {
                         for (Index i = 0; i < map.rows(); ++i) {
                           covariance[i] = 0;
                           for (Index j = 0; j < map.cols(); ++j) covariance[i] += map(i, j) * theta[j];
                         }
                       }};
  }
  // Least squares. The caller has checked that the matrices are independent.
  curve->from_given = [maps, count, lower = curve->lower](const std::vector<Matrix>& given) {
    Matrix gram = Matrix::Zero(count, count);
    Vector theta = Vector::Zero(count);
    for (int t = 0; t < count_of(maps); ++t) {
      gram += maps[t].transpose() * maps[t];
      theta += maps[t].transpose() * ConstVectorView(given[t].data(), given[t].size());
    }
    Context context;
    context.kernels = available_kernels().back();  // the same start on every processor
    if (!dense::solve_positive(context, std::move(gram), theta))
      throw Error("The matrices of a basis are not independent.");
    return Vector(theta.cwiseMax(lower));
  };
  curve->terms = std::move(terms);
  Cone cone;
  cone.curve = std::move(curve);
  return cone;
}

}  // namespace lmmcore
