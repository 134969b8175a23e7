#include "covariance/parameters.h"

namespace lmmcore {
namespace {

constexpr int kMostParameters = 2000;

// A root with a column for each eigenvalue that is above rounding, whatever the units of the effects.
Matrix root_of(const Matrix& covariance) {
  const Vector sd = covariance.diagonal().cwiseMax(0).cwiseSqrt();
  const Vector inverse = (sd.array() > 0).select(sd.cwiseInverse(), 0);
  const auto [values, vectors] = dense::spectrum(inverse.asDiagonal() * covariance * inverse.asDiagonal());
  const Index rank = (values.array() > 4 * kEpsilon * static_cast<double>(values.size())).count();
  return sd.asDiagonal() * vectors.leftCols(rank) * values.head(rank).cwiseSqrt().asDiagonal();
}

void append_columns(Matrix& matrix, const Matrix& more) {
  matrix.conservativeResize(more.rows(), matrix.cols() + more.cols());
  matrix.rightCols(more.cols()) = more;
}

}  // namespace

Matrix directions_of(const std::vector<Matrix>& loadings, const Matrix& scaling, double off_diagonal) {
  const Index k = loadings[0].rows(), size = scaling.cols();
  Matrix result = Matrix::Zero(k * k, size * (size + 1) / 2);
  for (const Matrix& loading : loadings) {
    const Matrix axes = loading * scaling;
    for (Index j = 0, a = 0; j < size; ++j) {
      for (Index i = j; i < size; ++i, ++a) {
        MatrixView(&result(0, a), k, k) +=
            (i == j ? 0.5 : off_diagonal) * (axes.col(i).lazyProduct(axes.col(j).transpose()) +
                                             axes.col(j).lazyProduct(axes.col(i).transpose()));
      }
    }
  }
  return result;
}

int rank_of(const dense::Spectrum& spectrum) {
  return static_cast<int>((spectrum.values.array() > 0).count());
}

int Space::num_parameters() const {
  int count = 0;
  for (const Cone& cone : cones) count += cone.num_parameters();
  return count;
}

Covariances Space::covariances(const Point& point) const {
  Covariances result;
  for (const int size : factor_sizes) result.push_back(Matrix::Zero(size, size));
  for (int c = 0; c < count_of(cones); ++c) {
    for (const Matrix& loading : cones[c].to_conditioned) {
      const Matrix axes = loading * point[c].vectors;
      for (int j = 0; j < rank_of(point[c]); ++j) {
        result[cones[c].factor].noalias() +=
            point[c].values[j] * axes.col(j).lazyProduct(axes.col(j).transpose());
      }
    }
  }
  return result;
}

Directions Space::directions(const std::vector<Matrix>& scalings, double off_diagonal) const {
  Directions result;
  for (const int size : factor_sizes) result.emplace_back(size * size, 0);
  for (int c = 0; c < count_of(cones); ++c) {
    append_columns(result[cones[c].factor],
                   directions_of(cones[c].to_conditioned, scalings[c], off_diagonal));
  }
  return result;
}

Point Space::multiple_of_identity(double variance) const {
  Point point;
  for (const Cone& cone : cones) {
    point.push_back({Vector::Constant(cone.size(), variance), Matrix::Identity(cone.size(), cone.size())});
  }
  return point;
}

Parameters::Parameters(const Design& design)
    : factor_of_(design.spec().terms.size()), loadings_(factor_of_.size()) {
  for (int f = 0; f < count_of(design.factors()); ++f) {
    const Factor& factor = design.factors()[f];
    space_.factor_sizes.push_back(factor.size());
    auto is_dependent = factor.is_dependent.begin();
    for (const int t : factor.terms) {
      const TermSpec& term = design.spec().terms[t];
      const int k = count_of(term.columns);
      factor_of_[t] = f;
      loadings_[t] = factor.loadings.middleCols(is_dependent - factor.is_dependent.begin(), k);
      const auto add = [&](Space& space, Cone cone) {
        cone.term = t;
        cone.factor = f;
        cone.num_levels = factor.num_levels;
        cone.resolution = cone.num_levels / static_cast<double>(design.num_observations());
        space.cones.push_back(std::move(cone));
      };
      TermColumns columns{loadings_[t], {is_dependent, is_dependent + k}, term.homogeneous};
      for (Cone& cone : cones_of(term.structure, columns)) add(space_, std::move(cone));
      columns.loadings.setIdentity(k, k);
      for (Cone& cone : cones_of(term.structure, columns)) {
        for (Matrix& loading : cone.to_conditioned) loading = loadings_[t] * loading;
        add(given_space_, std::move(cone));
      }
      is_dependent += k;
      if (given_space_.num_parameters() > kMostParameters) {
        throw Error("With the " + std::to_string(k) + " effects of '" + term.name + "' the model has " +
                    std::to_string(given_space_.num_parameters()) + " covariance parameters; the limit is " +
                    std::to_string(kMostParameters) + ". Use fewer effects, or the structure diag.");
      }
    }
  }
  given_space_.factor_sizes = space_.factor_sizes;
}

bool Parameters::is_redundant(int term) const {
  int missing = 0;
  for (const Cone& cone : given_space_.cones) missing += cone.term == term ? cone.size() : 0;
  for (const Cone& cone : space_.cones) missing -= cone.term == term ? cone.size() : 0;
  return missing > 0;
}

Point Parameters::point_at(const std::vector<Matrix>& by_term) const {
  Point point;
  for (const Cone& cone : space_.cones) {
    const Matrix root = cone.from_given * root_of(by_term[cone.term]);
    dense::Spectrum& theta = point.emplace_back(dense::spectrum(root * root.transpose()));
    theta.values = theta.values.cwiseMax(0);
    theta.values.tail(std::max<Index>(0, root.rows() - root.cols())).setZero();
  }
  return point;
}

std::vector<TermRoot> Parameters::roots(const Point& point) const {
  std::vector<TermRoot> result;
  for (const Matrix& loadings : loadings_)
    result.push_back({Matrix(loadings.cols(), 0), Matrix(loadings.rows(), 0)});
  for (int c = 0; c < count_of(point); ++c) {
    const Cone& cone = space_.cones[c];
    const int rank = rank_of(point[c]);
    const Matrix root = point[c].vectors.leftCols(rank) * point[c].values.head(rank).cwiseSqrt().asDiagonal();
    for (const Matrix& map : cone.to_given) append_columns(result[cone.term].given, map * root);
    for (const Matrix& map : cone.to_conditioned) append_columns(result[cone.term].conditioned, map * root);
  }
  return result;
}

std::vector<TermRoot> Parameters::roots(const std::vector<Matrix>& by_term) const {
  std::vector<TermRoot> result;
  for (int t = 0; t < count_of(loadings_); ++t) {
    const Matrix root = root_of(by_term[t]);
    result.push_back({root, loadings_[t] * root});
  }
  return result;
}

Covariances Parameters::covariances(const std::vector<TermRoot>& roots) const {
  Covariances result;
  for (const int size : space_.factor_sizes) result.push_back(Matrix::Zero(size, size));
  for (int t = 0; t < count_of(roots); ++t)
    result[factor_of_[t]] += roots[t].conditioned * roots[t].conditioned.transpose();
  return result;
}

}  // namespace lmmcore
