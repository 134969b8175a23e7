#include "engine/chart.h"

#include "covariance/roots.h"

namespace lmmcore {

namespace {

// Columns vec(D) become vec(loadings D loadings').
Matrix load_directions(const Matrix& loadings, const Matrix& given) {
  const Index k = loadings.rows();
  Matrix result(k * k, given.cols());
  for (Index a = 0; a < given.cols(); ++a) {
    const Matrix direction = ConstMatrixView(&given(0, a), loadings.cols(), loadings.cols()),
                 loaded = loadings * direction * loadings.transpose();
    MatrixView(&result(0, a), k, k) = loaded;
  }
  return result;
}

// Columns vec(E) become their lower triangles.
Matrix lower_triangles(const Matrix& directions, Index size) {
  Matrix result(size * (size + 1) / 2, directions.cols());
  for (Index a = 0; a < result.cols(); ++a)
    result.col(a) = lower_triangle(ConstMatrixView(&directions(0, a), size, size));
  return result;
}

}  // namespace

Chart::Chart(const Space& given_space, const Point& at, bool plain)
    : space(given_space),
      point(at),
      first{0},
      resolutions(space.resolutions(at)),
      origin(Vector::Zero(space.num_parameters())),
      is_scale_free(!plain && space.is_scale_free(at)),
      is_plain_(plain) {
  if (space.has_curves()) units = lower = upper = Vector::Ones(origin.size());
  for (const int size : space.factor_sizes) directions.emplace_back(size * size, 0);
  if (space.has_residual_parameters()) directions.emplace_back();
  std::vector<std::vector<int>> coordinates(directions.size());  // by factor, for each direction
  for (int c = 0; c < count_of(point); ++c) {
    const Cone& cone = space.cones[c];
    const int start = first[c], count = cone.num_parameters();
    first.push_back(start + count);
    const auto add = [&](int factor, const Matrix& more) {
      Matrix& all = directions[factor];
      if (space.is_residual(cone)) {
        // Each of the residuals' cones has parameters of its own.
        all.conservativeResizeLike(Matrix::Zero(all.rows() + count, all.cols() + count));
        all.bottomRightCorner(count, count) = more;
      } else {
        append_columns(all, more);
      }
      for (int a = 0; a < count && units.size() > 0; ++a) coordinates[factor].push_back(start + a);
    };
    if (const Curve* curve = cone.curve.get()) {
      const Vector& theta = point[c].values;
      const Vector own = plain ? Vector::Ones(count).eval() : curve->units(theta, resolutions[c]);
      sizes.push_back(-count);
      scalings.emplace_back();
      units.segment(start, count) = own;
      origin.segment(start, count) = theta.cwiseQuotient(own);
      lower.segment(start, count) = curve->lower.cwiseQuotient(own);
      upper.segment(start, count) = curve->upper.cwiseQuotient(own);
      if (curve->terms.empty()) add(cone.factor, Matrix(own.asDiagonal()));
      for (const Curve::Term& term : curve->terms)
        add(term.factor, load_directions(term.loadings, term.covariance.jacobian(theta) * own.asDiagonal()));
      continue;
    }
    const auto shifted = point[c].values.array() + resolutions[c];
    scalings.push_back(point[c].vectors * shifted.sqrt().matrix().asDiagonal());
    if (plain) scalings.back().setIdentity();
    for (int j = 0, a = start; j < cone.size(); a += cone.size() - j++)
      origin[a] = point[c].values[j] / shifted[j];
    sizes.push_back(cone.size());
    const Matrix own = directions_of(cone.to_conditioned, scalings[c], plain ? 1 : 1 / kRootTwo);
    add(cone.factor, space.is_residual(cone) ? lower_triangles(own, cone.size()) : own);
  }
  std::vector<int> all;
  for (const std::vector<int>& own : coordinates) all.insert(all.end(), own.begin(), own.end());
  if (all.empty() || (count_of(all) == origin.size() && std::is_sorted(all.begin(), all.end()))) return;
  mixing = Matrix::Zero(count_of(all), origin.size());
  for (int a = 0; a < count_of(all); ++a) mixing(a, all[a]) = 1;
}

Derivatives Chart::differentiate(Engine& engine, Detail detail) const {
  Derivatives d =
      engine.differentiate(directions, mixing.size() > 0 && detail == Detail::rough ? Detail::none : detail);
  if (mixing.size() > 0) {
    for (Vector* vector : {&d.trace, &d.quadratic}) *vector = mixing.transpose() * *vector;
    for (Matrix* matrix : {&d.moved, &d.products, &d.curvature, &d.trace_covariance}) {
      if (matrix->size() > 0) *matrix = mixing.transpose() * *matrix * mixing;
    }
  }
  for (int c = 0; c < count_of(sizes); ++c) {
    const Curve* curve = space.cones[c].curve.get();
    if (!curve || curve->is_linear || curve->terms.empty()) continue;
    if (d.curvature.size() == 0) d.curvature = Matrix::Zero(origin.size(), origin.size());
    const Curve::Term& term = curve->terms[0];
    const Matrix slope = term.loadings.transpose() * d.slopes.at(term.factor) * term.loadings;
    const Vector own = units.segment(first[c], count(c));
    d.curvature.block(first[c], first[c], count(c), count(c)) =
        own.asDiagonal() *
        term.covariance.curvature(point[c].values, ConstVectorView(slope.data(), slope.size())) *
        own.asDiagonal();
  }
  if (is_scale_free) d.profiled = 0;
  if (space.has_spare_scale && !is_plain_) fix_spare_scale(d);
  return d;
}

// Along one ray R does not change, and the gradient is zero. Information is made up for that ray alone, so
// that steps do not wander along it. No function of R has a slope there, so none has another variance.
void Chart::fix_spare_scale(Derivatives& d) const {
  const int c = space.first_residual(), end = space.sigma_is_known ? c + 1 : space.end_of_free();
  Vector ray = Vector::Zero(origin.size());
  ray.segment(first[c], first[end] - first[c]) = origin.segment(first[c], first[end] - first[c]);
  if (!space.sigma_is_known)
    ray.tail(count(end)) = -space.cones.back().curve->degrees.cwiseProduct(origin.tail(count(end)));
  // A rough F may lack the residuals' part.
  const bool has_products = !d.products.diagonal().cwiseProduct(ray).isZero(0);
  const Vector pull = (has_products ? d.products : d.moved).diagonal().cwiseAbs().cwiseProduct(ray);
  if (!(pull.dot(ray) > 0)) return;
  const Matrix information = pull * pull.transpose() / pull.dot(ray);
  if (has_products) d.products += information;
  d.moved += information;
}

ContrastDerivatives Chart::differentiate_contrasts(Engine& engine, const Matrix& contrasts,
                                                   const Matrix& combinations) const {
  if (mixing.size() == 0) return engine.differentiate_contrasts(directions, contrasts, combinations);
  ContrastDerivatives d = engine.differentiate_contrasts(
      directions, contrasts, combinations.size() > 0 ? Matrix(mixing * combinations) : Matrix());
  std::vector<Matrix> mixed(mixing.cols(), Matrix::Zero(contrasts.rows(), contrasts.rows()));
  for (Index a = 0; a < mixing.cols(); ++a) {
    for (Index b = 0; b < mixing.rows(); ++b) mixed[a] += mixing(b, a) * d.first[b];
  }
  d.first = std::move(mixed);
  return d;
}

std::vector<Matrix> Chart::term_jacobians(const std::vector<TermSpec>& terms) const {
  std::vector<Matrix> result;
  for (const TermSpec& term : terms)
    result.push_back(Matrix::Zero(count_of(term.columns) * count_of(term.columns), origin.size()));
  if (space.has_residual_parameters()) {
    const Matrix& own = directions.back();
    result.emplace_back(Matrix::Zero(own.rows(), origin.size())).rightCols(own.cols()) = own;
  }
  for (int c = 0; c < space.first_residual(); ++c) {
    const Cone& cone = space.cones[c];
    if (!cone.curve) {
      result[cone.term].middleCols(first[c], count(c)) =
          directions_of(cone.to_given, scalings[c], 1 / kRootTwo);
      continue;
    }
    for (const Curve::Term& term : cone.curve->terms) {
      result[term.term].middleCols(first[c], count(c)) =
          term.covariance.jacobian(point[c].values) * units.segment(first[c], count(c)).asDiagonal();
    }
  }
  return result;
}

Vector Chart::parameters_at(int cone, const Vector& x) const {
  constexpr double kOnBound = 1e-11;
  const Curve& curve = *space.cones[cone].curve;
  Vector theta(count(cone));
  for (int j = 0, a = first[cone]; j < theta.size(); ++j, ++a) {
    theta[j] = x[a] <= lower[a] + kOnBound   ? curve.lower[j]
               : x[a] >= upper[a] - kOnBound ? curve.upper[j]
               : std::abs(x[a]) < kOnBound   ? 0
                                             : x[a] * units[a];
  }
  return theta;
}

// At rank r, X = [A B'; B B A^-1 B']. The last block moves to second order, against the gradient there.
Chart::Face Chart::face(const Vector& gradient) const {
  Face result{{}, Matrix::Zero(origin.size(), origin.size())};
  for (int c = 0; c < count_of(sizes); ++c) {
    if (sizes[c] < 0) {
      for (int a = first[c]; a < first[c + 1]; ++a) {
        if (lower[a] < origin[a] && origin[a] < upper[a]) result.free.push_back(a);
      }
      continue;
    }
    const Matrix slope = unpack(&gradient[first[c]], sizes[c]);
    const Index nullity = (unpack(&origin[first[c]], sizes[c]).diagonal().array() <= 0).count();
    for (int at = first[c], count = sizes[c]; count > nullity; at += count--) {
      for (int i = 0; i < count; ++i) result.free.push_back(at + i);
      result.curvature.block(at + count - nullity, at + count - nullity, nullity, nullity) =
          slope.bottomRightCorner(nullity, nullity) / origin[at];
    }
  }
  return result;
}

Matrix unpack(const double* packed, int size) {
  Matrix symmetric(size, size);
  for (int j = 0; j < size; ++j) {
    symmetric(j, j) = *packed++;
    for (int i = j + 1; i < size; ++i) symmetric(i, j) = symmetric(j, i) = *packed++ / kRootTwo;
  }
  return symmetric;
}

void pack(const Matrix& symmetric, double* packed) {
  for (Index j = 0; j < symmetric.rows(); ++j) {
    *packed++ = symmetric(j, j);
    for (Index i = j + 1; i < symmetric.rows(); ++i) *packed++ = symmetric(i, j) * kRootTwo;
  }
}

}  // namespace lmmcore
