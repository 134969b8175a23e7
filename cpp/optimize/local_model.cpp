#include "optimize/local_model.h"

#include <cmath>

namespace lmmcore {
namespace {

// An eigenvalue of X below this, against a largest of 1, changes no digit that matters.
constexpr double kNegligible = 1e-13;

// In a balanced design Q_ij / F_ij is the mean of s_ii / t_ii and s_jj / t_jj. Dividing by it turns the
// average information into the expected one there, and makes much better steps far from the optimum.
Vector balance(const Derivatives& derivatives, const std::vector<int>& sizes) {
  Vector weights(derivatives.trace.size());
  Index a = 0;
  for (const int size : sizes) {
    Vector ratios(size);
    for (Index j = 0, at = a; j < size; at += size - j++) {
      const double trace = derivatives.trace[at];
      ratios[j] = trace > 0 ? std::clamp(derivatives.quadratic[at] / trace, 1e-4, 1e8) : 1;
    }
    for (int j = 0; j < size; ++j) {
      for (int i = j; i < size; ++i) weights[a++] = std::sqrt(2 / (ratios[i] + ratios[j]));
    }
  }
  return weights;
}

}  // namespace

LocalModel::LocalModel(const Context& context, Engine& engine, const Space& space, const Point& point,
                       bool exact)
    : context_(context),
      space_(space),
      point_(point),
      first_{0},
      start_(Vector::Zero(space.num_parameters())) {
  for (int c = 0; c < count_of(point); ++c) {
    const Cone& cone = space.cones[c];
    const auto shifted = point[c].values.array() + cone.resolution;
    scalings_.push_back(point[c].vectors * shifted.sqrt().matrix().asDiagonal());
    for (int j = 0, at = first_[c]; j < cone.size(); at += cone.size() - j++)
      start_[at] = point[c].values[j] / shifted[j];
    sizes_.push_back(cone.size());
    first_.push_back(first_[c] + cone.num_parameters());
  }
  const Derivatives derivatives = engine.differentiate(space.directions(scalings_, 1 / kRootTwo), exact);
  gradient_ = derivatives.score();
  if (exact) {
    information_ = derivatives.expected();
    observed_ = derivatives.observed();
  } else {
    const Vector weights = balance(derivatives, sizes_);
    information_ = weights.asDiagonal() * derivatives.average() * weights.asDiagonal();
  }
}

LocalModel::Identification LocalModel::identification(double tolerance) const {
  const int num_cones = count_of(sizes_);
  Identification result{std::vector<bool>(num_cones), std::vector<bool>(num_cones)};
  Vector scale(start_.size());
  for (int c = 0; c < num_cones; ++c) {
    scale.segment(first_[c], first_[c + 1] - first_[c])
        .setConstant(1 / std::sqrt(space_.cones[c].num_levels));
  }
  const Matrix per_level = scale.asDiagonal() * information_ * scale.asDiagonal();
  Matrix shifted = per_level - tolerance * Matrix::Identity(scale.size(), scale.size());
  if (dense::cholesky(context_, shifted.rows(), shifted.data(), shifted.rows())) return result;
  const auto [values, vectors] = dense::spectrum(per_level);
  const Vector in_null_space =
      vectors.rightCols((values.array() <= tolerance).count()).rowwise().squaredNorm();
  for (int c = 0; c < num_cones; ++c) {
    const auto own = in_null_space.segment(first_[c], first_[c + 1] - first_[c]);
    result.is_confounded[c] = own.maxCoeff() > 1e-6;
    result.is_absorbed[c] = own.minCoeff() > 1 - 1e-9;
  }
  return result;
}

ConeMinimum LocalModel::scoring_step(const std::vector<bool>& is_absorbed, double ridge) {
  // A cone that others overshadow has little information at any scale. Level them all.
  Vector scale(start_.size());
  for (int c = 0; c < count_of(sizes_); ++c) {
    const int first = first_[c], count = first_[c + 1] - first;
    if (is_absorbed[c]) {
      for (Matrix* matrix : {&information_, &observed_}) {
        if (matrix->size() == 0) continue;
        matrix->middleRows(first, count).setZero();
        matrix->middleCols(first, count).setZero();
        matrix->diagonal().segment(first, count).setOnes();
      }
      gradient_.segment(first, count) = start_.segment(first, count);
    }
    const double largest = information_.diagonal().segment(first, count).maxCoeff();
    scale.segment(first, count).setConstant(1 / std::sqrt(std::max(largest, 1e-30)));
  }
  Matrix hessian = scale.asDiagonal() * information_ * scale.asDiagonal();
  for (double added = 0; ridge < 1e6; added = ridge, ridge *= 100) {
    hessian.diagonal().array() += ridge - added;
    Matrix factor = hessian;
    factor.diagonal().array() -= ridge / 2;
    if (dense::cholesky(context_, factor.rows(), factor.data(), factor.rows())) break;
  }
  ConeMinimum target = minimise_on_cones(context_, sizes_, start_.cwiseQuotient(scale),
                                         gradient_.cwiseProduct(scale), hessian);
  target.x.array() *= scale.array();
  for (int c = 0; c < count_of(sizes_); ++c) target.ranks[c] *= !is_absorbed[c];
  return target;
}

Point LocalModel::point_at(const std::vector<Matrix>& roots) const {
  Point point;
  for (int c = 0; c < count_of(roots); ++c) {
    const Matrix root = scalings_[c] * roots[c];
    dense::Spectrum& theta = point.emplace_back(dense::spectrum(root * root.transpose()));
    theta.values = theta.values.cwiseMax(0);
    theta.values.tail(root.rows() - root.cols()).setZero();
  }
  return point;
}

Point LocalModel::towards(const ConeMinimum& target, double share) const {
  const Vector x = share * target.x + (1 - share) * start_;
  std::vector<Matrix> roots;
  for (int c = 0; c < count_of(sizes_); ++c) {
    const auto [values, vectors] = dense::spectrum(unpack(&x[first_[c]], sizes_[c]));
    const Index clear = (values.array() > kNegligible * std::max(values[0], 1.0)).count();
    const Index rank = share == 1 ? std::min<Index>(clear, target.ranks[c]) : clear;
    roots.push_back(vectors.leftCols(rank) * values.head(rank).cwiseSqrt().asDiagonal());
  }
  return point_at(roots);
}

double LocalModel::distance(const ConeMinimum& target, const Point& other) const {
  Vector x(start_.size());
  for (int c = 0; c < count_of(sizes_); ++c) {
    const Vector inverse = (point_[c].values.array() + space_.cones[c].resolution).rsqrt();
    const Matrix axes = inverse.asDiagonal() * point_[c].vectors.transpose() * other[c].vectors;
    pack(axes * other[c].values.asDiagonal() * axes.transpose(), &x[first_[c]]);
  }
  x -= target.x;
  return x.dot(information_ * x);
}

// X = L L' with L = diag(sqrt(x)) on the first `rank` columns. Entry (i, j) of L moves the packed
// entry (i, j) of X alone, and the Hessian in L is J'HJ + 2 (dd/dX kron I). Each entry is measured in
// the units in which it turns or stretches column j of Theta's factor by about its own length.
LocalModel::OnFactors LocalModel::on_factors() const {
  const Index m = start_.size();
  Vector jacobian = Vector::Zero(m), units = Vector::Ones(m);
  Matrix hessian = Matrix::Zero(m, m);
  for (int c = 0; c < count_of(sizes_); ++c) {
    const Matrix slope = unpack(&gradient_[first_[c]], sizes_[c]);
    const auto shifted = point_[c].values.array() + space_.cones[c].resolution;
    for (int j = 0, at = first_[c], count = sizes_[c]; count > 0; ++j, at += count--) {
      if (start_[at] > 0) {
        jacobian.segment(at, count).setConstant(std::sqrt(2 * start_[at]));
        jacobian[at] *= kRootTwo;
        units.segment(at, count) = (shifted[j] / shifted.tail(count)).sqrt();
        hessian.block(at, at, count, count) = 2 * slope.bottomRightCorner(count, count);
      } else {
        hessian.diagonal().segment(at, count).setOnes();
      }
    }
  }
  hessian += jacobian.asDiagonal() * observed_ * jacobian.asDiagonal();
  return {units.cwiseProduct(jacobian).cwiseProduct(gradient_),
          units.asDiagonal() * hessian * units.asDiagonal(), units};
}

Point LocalModel::after_factor_step(const Vector& step) const {
  std::vector<Matrix> roots;
  for (int c = 0; c < count_of(sizes_); ++c) {
    Matrix& root = roots.emplace_back(Matrix::Zero(sizes_[c], rank_of(point_[c])));
    for (int j = 0, at = first_[c], count = sizes_[c]; j < root.cols(); ++j, at += count--) {
      root.col(j).tail(count) = step.segment(at, count);
      root(j, j) += std::sqrt(start_[at]);
    }
  }
  return point_at(roots);
}

std::optional<Point> LocalModel::factor_step() const {
  if (!is_exact()) return std::nullopt;
  OnFactors model = on_factors();
  if (!solve_positive(context_, std::move(model.hessian), model.gradient)) return std::nullopt;
  return after_factor_step(-model.gradient.cwiseProduct(model.units));
}

// Along each eigenvector the step goes downhill, by Newton's length or by the radius if that is less.
Point LocalModel::bounded_factor_step(double radius) const {
  const OnFactors model = on_factors();
  const auto [values, vectors] = dense::spectrum(model.hessian);
  const Vector slopes = vectors.transpose() * model.gradient;
  const Vector curvatures = values.cwiseAbs().cwiseMax(slopes.cwiseAbs() / radius).cwiseMax(1e-9);
  return after_factor_step(-model.units.cwiseProduct(vectors * slopes.cwiseQuotient(curvatures)));
}

}  // namespace lmmcore
