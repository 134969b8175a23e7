#include "covariance/parameters.h"

namespace lmmcore {
namespace {

constexpr int kMostParameters = 2000;

// A root with a column for each eigenvalue that is above rounding, whatever the units of the effects.
Matrix root_of(const Matrix& covariance, double rounding = 4 * kEpsilon) {
  const Vector sd = covariance.diagonal().cwiseMax(0).cwiseSqrt();
  const Vector inverse = (sd.array() > 0).select(sd.cwiseInverse(), 0);
  const auto [values, vectors] = dense::spectrum(inverse.asDiagonal() * covariance * inverse.asDiagonal());
  const Index rank = (values.array() > rounding * static_cast<double>(values.size())).count();
  return sd.asDiagonal() * vectors.leftCols(rank) * values.head(rank).cwiseSqrt().asDiagonal();
}

Matrix root_on_curve(const Curve::Term& term, const Vector& theta) {
  Matrix covariance =
      MatrixView(term.covariance.value(theta).data(), term.loadings.cols(), term.loadings.cols());
  return root_of(covariance, 1e-10);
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

int rank_of(const Cone& cone, const dense::Spectrum& theta) {
  return cone.curve ? cone.curve->num_inside(theta.values) : rank_of(theta);
}

bool Space::has_curves() const {
  return std::any_of(cones.begin(), cones.end(), [](const Cone& cone) { return cone.curve != nullptr; });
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
    if (const Curve* curve = cones[c].curve.get()) {
      if (curve->terms.empty()) result.push_back(point[c].values);
      for (const Curve::Term& term : curve->terms) {
        const Matrix root = term.loadings * root_on_curve(term, point[c].values);
        result[term.factor] += root * root.transpose();
      }
    }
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
    point.push_back({cone.curve ? cone.curve->scaled(cone.curve->start, variance)
                                : Vector::Constant(cone.size(), variance).eval(),
                     Matrix::Identity(cone.size(), cone.size())});
  }
  return point;
}

Parameters::Parameters(const Design& design)
    : to_check_(design.spec().terms.size()), factor_of_(to_check_.size()), loadings_(to_check_.size()) {
  const std::vector<TermSpec>& terms = design.spec().terms;
  const auto cone_like = [&](int term, int factor, double num_levels) {
    Cone cone;
    cone.term = term;
    cone.factor = factor;
    cone.num_levels = num_levels;
    cone.resolution = num_levels / static_cast<double>(design.num_observations());
    return cone;
  };
  std::vector<Curve::Term> linear;
  for (int f = 0; f < count_of(design.factors()); ++f) {
    const Factor& factor = design.factors()[f];
    space_.factor_sizes.push_back(factor.size());
    auto is_dependent = factor.is_dependent.begin();
    for (const int t : factor.terms) {
      const TermSpec& term = terms[t];
      const int k = count_of(term.columns);
      factor_of_[t] = f;
      loadings_[t] = factor.loadings.middleCols(is_dependent - factor.is_dependent.begin(), k);
      if (term.structure != "us" && term.structure != "diag")
        to_check_[t] =
            "The covariance of '" + term.name + "' does not have the structure '" + term.structure + "'.";
      if (term.structure == "linear") {
        linear.push_back({t, f, loadings_[t], {}});
      } else {
        add_term(term, t, {loadings_[t], {is_dependent, is_dependent + k}, term.homogeneous},
                 cone_like(t, f, factor.num_levels));
      }
      is_dependent += k;
    }
  }
  given_space_.factor_sizes = space_.factor_sizes;
  if (design.has_linked_rows())
    residual_ = std::make_unique<Residual>(design.spec().residual, design.linked_rows().extent);
  for (Space* space : {&space_, &given_space_}) {
    if (!linear.empty()) {
      Cone& cone = space->cones.emplace_back(
          cone_like(linear[0].term, linear[0].factor, terms[linear[0].term].num_levels));
      std::vector<std::vector<BasisMatrix>> bases;
      for (const TermSpec& term : terms) bases.push_back(term.basis);
      cone.curve = linear_cone(bases, linear, space == &space_).curve;
    }
    if (residual_ && residual_->curve()->size() > 0) {
      space->cones
          .emplace_back(cone_like(count_of(terms), count_of(design.factors()),
                                  static_cast<double>(design.linked_rows().extent.num_blocks)))
          .curve = residual_->curve();
    }
  }
}

void Parameters::add_term(const TermSpec& term, int t, const TermColumns& columns, const Cone& like) {
  const Index k = columns.loadings.cols();
  const auto add = [&](Space& space, const Cone& cone) {
    Cone& added = space.cones.emplace_back(like);
    added.to_given = cone.to_given;
    added.from_given = cone.from_given;
    added.to_conditioned = cone.to_conditioned;
    if (!cone.curve) return;
    auto curve = std::make_shared<Curve>(*cone.curve);
    curve->terms[0] = {t, like.factor, columns.loadings, curve->terms[0].covariance};
    added.curve = std::move(curve);
  };
  for (const Cone& cone : cones_of(term.structure, columns)) add(space_, cone);
  for (Cone& cone :
       cones_of(term.structure, {Matrix::Identity(k, k), columns.is_dependent, columns.homogeneous})) {
    for (Matrix& loading : cone.to_conditioned) loading = columns.loadings * loading;
    add(given_space_, cone);
  }
  if (given_space_.num_parameters() > kMostParameters) {
    throw Error("With the " + std::to_string(k) + " effects of '" + term.name + "' the model has " +
                std::to_string(given_space_.num_parameters()) + " covariance parameters; the limit is " +
                std::to_string(kMostParameters) + ". Use fewer effects, or the structure diag.");
  }
}

bool Parameters::is_redundant(int term) const {
  int missing = 0;
  for (const Cone& cone : given_space_.cones) missing += cone.term == term ? cone.size() : 0;
  for (const Cone& cone : space_.cones) missing -= cone.term == term ? cone.size() : 0;
  return missing > 0;
}

Point Parameters::point_in(const Space& space, const std::vector<Matrix>& by_term) const {
  Point point;
  for (const Cone& cone : space.cones) {
    if (const Curve* curve = cone.curve.get()) {
      std::vector<Matrix> own;
      for (const Curve::Term& term : curve->terms) own.push_back(by_term[term.term]);
      Vector theta = own.empty() ? curve->start : curve->from_given(own);
      if (own.empty() && cone.term < count_of(by_term)) {
        if (by_term[cone.term].size() != theta.size())
          throw Error("The residuals have " + std::to_string(theta.size()) + " parameters.");
        theta = ConstVectorView(by_term[cone.term].data(), theta.size());
      }
      point.push_back({std::move(theta), Matrix()});
      continue;
    }
    const Matrix root = cone.from_given * root_of(by_term[cone.term]);
    dense::Spectrum& theta = point.emplace_back(dense::spectrum(root * root.transpose()));
    theta.values = theta.values.cwiseMax(0);
    theta.values.tail(std::max<Index>(0, root.rows() - root.cols())).setZero();
  }
  const std::vector<TermRoot> found = &space == &space_ ? roots(point) : std::vector<TermRoot>();
  for (int t = 0; t < count_of(found); ++t) {
    const Matrix difference = loadings_[t] * by_term[t] * loadings_[t].transpose() -
                              found[t].conditioned * found[t].conditioned.transpose();
    if (!to_check_[t].empty() && difference.norm() > 1e-6 * found[t].conditioned.squaredNorm())
      throw Error(to_check_[t]);
  }
  return point;
}

std::vector<TermRoot> Parameters::roots(const Point& point) const {
  std::vector<TermRoot> result;
  for (const Matrix& loadings : loadings_)
    result.push_back({Matrix(loadings.cols(), 0), Matrix(loadings.rows(), 0)});
  for (int c = 0; c < count_of(point); ++c) {
    const Cone& cone = space_.cones[c];
    if (cone.curve) {
      for (const Curve::Term& term : cone.curve->terms) {
        const Matrix root = root_on_curve(term, point[c].values);
        result[term.term] = {root, term.loadings * root};
      }
      continue;
    }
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

Covariances Parameters::covariances(const std::vector<TermRoot>& roots, const Point& point) const {
  Covariances result;
  for (const int size : space_.factor_sizes) result.push_back(Matrix::Zero(size, size));
  for (int t = 0; t < count_of(roots); ++t)
    result[factor_of_[t]] += roots[t].conditioned * roots[t].conditioned.transpose();
  if (residual_ && residual_->curve()->size() > 0) result.push_back(point.at(space_.cones.size() - 1).values);
  return result;
}

}  // namespace lmmcore
