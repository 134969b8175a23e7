#include "covariance/parameters.h"

#include <cmath>

#include "covariance/roots.h"

namespace lmmcore {
namespace {

constexpr int kMostParameters = 2000;

}  // namespace

Parameters::Parameters(const Design& design)
    : to_check_(design.spec().terms.size()), factor_of_(to_check_.size()), loadings_(to_check_.size()) {
  const std::vector<TermSpec>& terms = design.spec().terms;
  const auto cone_like = [&](int term, int factor, double num_levels) {
    Cone cone;
    cone.term = term;
    cone.factor = factor;
    cone.num_levels = num_levels;
    cone.level_sizes = design.factors()[factor].level_sizes;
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
                 cone_like(t, f, factor.num_seen));
      }
      is_dependent += k;
    }
  }
  given_space_.factor_sizes = space_.factor_sizes;
  for (Space* space : {&space_, &given_space_}) {
    if (!linear.empty()) {
      Cone& cone = space->cones.emplace_back(
          cone_like(linear[0].term, linear[0].factor, design.factors()[linear[0].factor].num_seen));
      std::vector<std::vector<BasisMatrix>> bases;
      for (const TermSpec& term : terms) bases.push_back(term.basis);
      cone.curve = linear_cone(bases, linear, space == &space_).curve;
    }
  }
  if (design.residual_extent()) add_residual(design, count_of(terms));
  double num_effects = design.fixed().rank();
  for (const Factor& factor : design.factors())
    num_effects += static_cast<double>(factor.num_seen) * factor.size();
  space_.num_rows = static_cast<double>(design.num_observations());
  space_.sigma_is_known = design.spec().sigma.has_value();
  space_.is_saturated = !space_.sigma_is_known && num_effects >= space_.num_rows;
  space_.has_related_levels =
      std::ranges::any_of(terms, [](const TermSpec& term) { return term.known || term.is_turned; });
}

void Parameters::add_residual(const Design& design, int num_terms) {
  const ResidualExtent& extent = *design.residual_extent();
  residual_ = std::make_unique<Residual>(design.spec().residual, extent, design.spec().sigma.has_value());
  for (Space* space : {&space_, &given_space_}) {
    for (Cone& cone : residual_->cones()) {
      cone.term = num_terms;
      cone.factor = count_of(design.factors());
      cone.num_levels = static_cast<double>(extent.num_blocks);
      cone.level_sizes.effective_count = std::max<double>(cone.num_levels, design.spec().residual.num_groups);
      space->cones.push_back(std::move(cone));
    }
    space->residual_has_size = residual_->has_size();
    space->has_spare_scale = residual_->has_spare_scale();
  }
}

int Parameters::num_estimated() const {
  return given_space_.num_parameters() - space_.residual_has_size - space_.has_spare_scale;
}

Point Parameters::in_scale_of_sigma(Point point) const {
  if (space_.has_spare_scale && space_.sigma_is_known) {
    const double first = space_.residual_parameters(point)[0];
    point[space_.first_residual()].values /= first;
  } else if (space_.has_spare_scale) {
    const Vector variances = residual_->stratum_variances(space_.residual_parameters(point));
    const double reference = variances[0] > 0 ? variances[0] : variances.maxCoeff();
    if (reference > 0) {
      for (int c = space_.first_residual(); c < space_.end_of_free(); ++c) point[c].values *= reference;
      point.back().values = space_.cones.back().curve->scaled(point.back().values, 1 / reference);
    }
  }
  if (!space_.residual_has_size) return point;
  const Vector theta = space_.residual_parameters(point);
  double first = 1;
  for (const auto& [parameter, exponent] : residual_->first_variance())
    first *= std::pow(theta[parameter], exponent);
  if (first == 0)
    first = kResidualFloor * std::max(space_.largest_variance(point), space_.residual_range(point).greatest);
  // Squares of the variances over sigma^2 must stay within double precision.
  constexpr double kMostLogRatio = 300;
  const double log_ratio = residual_->first_variance_slopes().dot(theta);
  if (std::abs(log_ratio) > kMostLogRatio) {
    throw Error(
        "sigma is the residual standard deviation where the covariate of varExp is 0 and that of varPower is "
        "1. "
        "That is so far from the data that it is e^" +
        std::to_string(std::lround(log_ratio / 2)) +
        " times theirs. Move the covariate nearer, as in varExp(I(year - 2000)).");
  }
  first *= std::exp(log_ratio);
  return space_.scaled(std::move(point), 1 / first, true);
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
    if (space.is_residual(cone)) break;
    if (const Curve* curve = cone.curve.get()) {
      std::vector<Matrix> own;
      for (const Curve::Term& term : curve->terms) own.push_back(by_term[term.term]);
      point.push_back({curve->from_given(own), Matrix()});
    } else {
      point.push_back(spectrum_of_root(cone.from_given * root_of(by_term[cone.term])));
    }
  }
  const bool has_residual = by_term.size() > loadings_.size();
  if (has_residual && (!residual_ || by_term.back().size() != residual_->size()))
    throw Error("The residuals have " + std::to_string(residual_ ? residual_->size() : 0) + " parameters.");
  const Point start = space.multiple_of_identity(1);
  point.insert(point.end(), start.begin() + count_of(point), start.end());
  const double* next = has_residual ? by_term.back().data() : nullptr;
  for (int c = space.first_residual(); has_residual && c < count_of(point); ++c) {
    const Cone& cone = space.cones[c];
    const ConstVectorView theta(next, cone.num_parameters());
    point[c] =
        cone.curve ? dense::Spectrum{theta, Matrix()} : spectrum_of_root(root_of(from_lower_triangle(theta)));
    next += theta.size();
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
  for (int c = 0; c < space_.first_residual(); ++c) {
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
  if (space_.has_residual_parameters()) result.push_back(space_.residual_parameters(point));
  return result;
}

}  // namespace lmmcore
