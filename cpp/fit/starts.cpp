#include "fit/starts.h"

#include <cmath>
#include <random>
#include <utility>

#include "engine/henderson.h"
#include "fit/saturation.h"

namespace lmmcore {
namespace {

// Local optima are a real risk up to this many levels for each effect of a level.
constexpr double kFewLevels = 50;
// Beyond this work an iteration, other starts are first tried with the large factors held fixed.
constexpr double kMuchWork = 3e8;
// Up to this many, they can lie in any direction and at any scale.
constexpr double kScarceLevels = 4;
// Scattered starts: at most so many a round, and one iteration of each may take this work in all.
constexpr double kMostScattered = 32, kScatteredWork = 1e8;
// A low limit on the iterations ends the fit. A curve that uses up this many is worth other starts.
constexpr int kLongSearch = 100;
// Optima that differ by less are the same.
constexpr double kDistinct = 1e-6;

// Separate terms whose columns are nearly parallel, such as an intercept and an uncentred slope, can
// mimic their difference with very large variances. This is how large, or 1 if there are none.
double parallel_variance(const Matrix& covariance_at_identity) {
  const Vector values = dense::spectrum(covariance_at_identity).values;
  return 1 / (values.array() > 1e-14).select(values, 1).cwiseMin(1).minCoeff();
}

std::vector<Point> other_starts(const Space& space, const std::vector<bool>& has_few) {
  std::vector<Point> starts;
  if (std::find(has_few.begin(), has_few.end(), true) != has_few.end()) {
    // At zero a curve's standard deviations have no gradient.
    starts = {space.multiple_of_identity(space.has_curves() ? 0.01 : 0), space.multiple_of_identity(10)};
    if (are_equal(starts[0], starts[1])) starts.clear();
  }
  const Covariances totals = space.covariances(space.multiple_of_identity(1));
  for (const double multiple : {10.0, 0.1}) {
    Point far = space.multiple_of_identity(1);
    bool is_new = false;
    for (int c = 0; c < count_of(far); ++c) {
      if (space.cones[c].curve) continue;
      const double variance = parallel_variance(totals[space.cones[c].factor]);
      if (variance * std::min(multiple, 1.0) < 10) continue;
      far[c].values.setConstant(multiple * variance);
      is_new = true;
    }
    if (is_new) starts.push_back(std::move(far));
  }
  return starts;
}

// A point of any rank and direction, with variances from 0.1 to a million. The standard fixes the
// generator's numbers, unlike those of its distributions, so the points are the same everywhere.
Point scattered_start(const Space& space, std::mt19937& generator) {
  const auto uniform = [&] { return (static_cast<double>(generator()) + 0.5) * 0x1p-32; };
  Point point;
  for (const Cone& cone : space.cones) {
    Matrix root = Matrix::Zero(cone.size(), cone.size());
    int rank = 0;
    for (int j = 0; j < cone.size(); ++j) rank += uniform() < 0.6;
    for (int j = 0; j < rank; ++j) {
      for (int i = 0; i < cone.size(); ++i) root(i, j) = uniform() - 0.5;
      root.col(j) *= std::pow(10.0, 3.5 * uniform() - 0.5) / root.col(j).norm();
    }
    Vector& values = point.emplace_back(dense::spectrum(root * root.transpose())).values;
    values = values.cwiseMax(0);
    values.tail(cone.size() - rank).setZero();
  }
  return point;
}

// The first-order condition of an autoregression says little about the other sign, unless most distances
// are 1.
void add_distance_starts(const Cone& cone, const Point& point, int c, std::vector<Point>& starts) {
  const Curve& curve = *cone.curve;
  const auto add = [&](double theta) { starts.emplace_back(point)[c].values[0] = theta; };
  const bool is_doubtful = cone.num_levels <= 2 * kFewLevels || rank_of(cone, point[c]) < curve.size();
  if (curve.upper[0] > 1 && (is_doubtful || curve.start[0] < 0.69))
    add(point[c].values[0] > 1 ? curve.start[0] : 2 - curve.start[0]);
  if (!is_doubtful) return;
  for (const double theta : {curve.start[0] / 20, curve.start[0] / 3, 0.95 * curve.upper[0]}) add(theta);
}

// With a variance of zero, the correlations have no effect and no gradient. And where the data's
// correlations do not have the structure, dropping one effect can let the others fit far better, at any
// number of levels. So these starts have other correlations, and each standard deviation small in turn.
std::vector<Point> curve_starts(const Space& space, const Point& point, const std::vector<bool>& has_few) {
  std::vector<Point> starts;
  for (int c = 0; c < count_of(point); ++c) {
    const Cone& cone = space.cones[c];
    if (!cone.curve || cone.curve->is_linear) continue;
    const Curve& curve = *cone.curve;
    if (curve.is_relative) add_distance_starts(cone, point, c, starts);
    const int num_scales = static_cast<int>((curve.degrees.array() > 0).count());
    if (num_scales == 0 ||
        (num_scales == 1 && !has_few[cone.factor] && rank_of(cone, point[c]) == curve.size()))
      continue;
    const auto add = [&](double share, int small) {
      Vector& theta = starts.emplace_back(point)[c].values;
      const double least =
          std::max(std::pow(cone.resolution / 10, curve.degrees[0]), theta.head(num_scales).mean() / 2);
      for (int j = 0; j < num_scales; ++j) theta[j] = j == small ? least / 20 : std::max(theta[j], least);
      const double first =
          curve.lower[num_scales] + share * (curve.upper[num_scales] - curve.lower[num_scales]);
      for (int j = num_scales; j < curve.size(); ++j) theta[j] = std::pow(first, j - num_scales + 1);
      // The constraint holds at the curve's own start.
      while (!curve.contains(theta)) theta = 0.8 * theta + 0.2 * curve.start;
    };
    for (const double share : {0.05, 0.3, 0.7, 0.95}) add(share, -1);
    for (int j = 0; j < num_scales && num_scales > 2; ++j) {
      for (const double share : {0.1, 0.9}) add(share, j);
    }
  }
  return starts;
}

// Keeps the distinct optima, the best first. An earlier one wins a tie.
void try_starts(Newton& newton, std::vector<Point> starts, std::vector<Optimum>& found) {
  for (Point& start : starts) {
    Optimum optimum = newton.minimise(std::move(start), found);
    const double margin = kDistinct + 10 * std::max(optimum.noise, found[0].noise);
    if (optimum.stop == Stop::known_optimum || optimum.value == kInfinity) continue;
    if (optimum.value < found[0].value - margin ||
        (optimum.converged() && !found[0].converged() && optimum.value < found[0].value + margin)) {
      found.insert(found.begin(), std::move(optimum));
    } else if (optimum.converged() && std::all_of(found.begin(), found.end(), [&](const Optimum& other) {
                 return std::abs(other.value - optimum.value) > margin;
               })) {
      found.push_back(std::move(optimum));
    }
  }
}

// With hardly more levels than effects, terms compete for the same few differences, and each choice of the
// directions that get no variance can be an optimum. The signs are a singular optimum, or several.
// A saturated likelihood may have no bound, and far starts would trade a proper optimum for that.
bool is_rugged(const Design& design, const Space& space, const std::vector<Optimum>& found) {
  if (space.has_curves() || space.num_parameters() < 2 || is_saturated(design)) return false;
  const auto is_scarce = [](const Factor& factor) {
    return factor.effective_levels <= kScarceLevels * factor.size();
  };
  const auto is_singular = [](const dense::Spectrum& theta) { return theta.values.minCoeff() == 0; };
  return std::any_of(design.factors().begin(), design.factors().end(), is_scarce) &&
         (found.size() > 1 || std::any_of(found[0].point.begin(), found[0].point.end(), is_singular));
}

// A second round follows if there are several optima.
void try_scattered_starts(Newton& newton, const Space& space, const Work& work, std::vector<Optimum>& found) {
  const double m = space.num_parameters();
  const double affordable = kScatteredWork / (work.iteration + work.products + 30 * m * m * m);
  const int count = static_cast<int>(std::min({4 * (m + 1), kMostScattered, affordable}));
  std::mt19937 generator;
  for (int i = 0; i < (found.size() > 1 ? 2 * count : count); ++i)
    try_starts(newton, {scattered_start(space, generator)}, found);
}

// With all other factors held at `point`, those with few levels are a small dense problem of their
// own. Returns its other optima, as starts for the whole.
std::vector<Point> screened_starts(const Context& context, const Layout& layout, Henderson& engine,
                                   const Criterion& criterion, const Space& space, const Settings& settings,
                                   const Point& point, const std::vector<bool>& has_few) {
  Space small{{1}, {}};
  std::vector<Layout::Block> blocks{{1, 0, {}}};
  std::vector<int> columns, cones;
  Covariances held = space.covariances(point);
  Point here;
  for (int f = 1; f < count_of(has_few); ++f) {
    if (!has_few[f]) continue;
    for (int c = 0; c < count_of(point); ++c) {
      if (space.cones[c].factor != f) continue;
      small.cones.emplace_back(space.cones[c]).factor = count_of(blocks);
      cones.push_back(c);
      here.push_back(point[c]);
    }
    const Layout::Block& block = blocks.emplace_back(layout.factors[f]);
    small.factor_sizes.push_back(block.size);
    for (const int first : block.first_column) {
      for (int u = 0; u < block.size; ++u) columns.push_back(first + u);
    }
    held[f].setZero();
  }
  for (int j = layout.num_random; j < layout.order(); ++j) columns.push_back(j);
  if (engine.evaluate(held) == kInfinity) return {};

  const int order = count_of(columns);
  const Matrix sums = engine.conditional_products(columns);
  const Layout small_layout = dense_layout(context, std::move(blocks), layout.num_fixed());
  Products products(small_layout);
  for (int j = 0; j < order; ++j) std::copy_n(&sums(j, j), order - j, products.within.column(j).values);
  const ResponseProducts response{{}, sums.col(order).head(order), sums(order, order)};
  Henderson conditional(context, products, response, criterion);
  const Settings quiet{settings.tolerance, settings.max_iterations, {}};
  Newton newton(context, conditional, small, quiet);
  std::vector<Optimum> found{newton.minimise(here)};
  const double present = found[0].value;
  try_starts(newton, other_starts(small, {true}), found);

  std::vector<Point> starts;
  for (const Optimum& optimum : found) {
    if (optimum.value == present) continue;
    Point& start = starts.emplace_back(point);
    for (int c = 0; c < count_of(cones); ++c) start[cones[c]] = optimum.point[c];
  }
  return starts;
}

// Where the likelihood grows without bound as sigma goes to zero, the estimate is the best proper optimum.
void drop_runaways(Newton& newton, Engine& engine, const Space& space, std::vector<Optimum>& found) {
  std::vector<Optimum> proper;
  for (const Optimum& optimum : found) {
    if (optimum.converged() && !runs_away(engine, space, optimum)) proper.push_back(optimum);
  }
  const bool is_displaced = runs_away(engine, space, found[0]);
  newton.forget();
  if (!is_displaced || proper.empty()) return;
  std::iter_swap(proper.begin(),
                 std::min_element(proper.begin(), proper.end(),
                                  [](const Optimum& a, const Optimum& b) { return a.value < b.value; }));
  found = std::move(proper);
}

Search summarise(Newton& newton, std::vector<Optimum> found) {
  newton.restore(found[0]);
  std::vector<double> others;
  for (const Optimum& optimum : found) {
    if (optimum.converged() && optimum.value > found[0].value + kDistinct) others.push_back(optimum.value);
  }
  std::sort(others.begin(), others.end());
  return {std::move(found[0]), std::move(others), newton.is_confounded(), newton.evaluations()};
}

}  // namespace

bool has_few_levels(double effective_levels, int size) { return effective_levels <= kFewLevels * (1 + size); }

Search search_from(const Context& context, Engine& engine, const Space& space, const Settings& settings,
                   Point start) {
  Newton newton(context, engine, space, settings);
  return summarise(newton, {newton.minimise(std::move(start))});
}

Search search_from_all_starts(const Context& context, const Design& design, Solver& engine,
                              const Criterion& criterion, const Space& space, const Settings& settings) {
  Newton newton(context, engine, space, settings);
  std::vector<Optimum> found{newton.minimise(space.multiple_of_identity(1))};
  const bool has_crawled = space.has_curves() && found[0].iterations >= kLongSearch;
  if (space.cones.empty() || (found[0].stop == Stop::max_iterations && !has_crawled))
    return summarise(newton, std::move(found));

  std::vector<bool> has_few;
  for (const Factor& factor : design.factors())
    has_few.push_back(has_few_levels(factor.effective_levels, factor.size()));
  const bool any_few = std::find(has_few.begin(), has_few.end(), true) != has_few.end();
  std::vector<Point> starts;
  auto* henderson = dynamic_cast<Henderson*>(&engine);
  if (henderson && !space.has_curves() && any_few && !has_few[0] && found[0].converged() &&
      engine.work(space.num_parameters()).iteration > kMuchWork) {
    starts = screened_starts(context, henderson->layout(), *henderson, criterion, space, settings,
                             found[0].point, has_few);
    newton.forget();
    has_few.clear();
  }
  for (Point& start : other_starts(space, has_few)) starts.push_back(std::move(start));
  try_starts(newton, std::move(starts), found);
  if (is_rugged(design, space, found))
    try_scattered_starts(newton, space, engine.work(space.num_parameters()), found);
  for (double best = kInfinity; found[0].value < best - 1e-3;) {
    best = found[0].value;
    try_starts(newton, curve_starts(space, found[0].point, has_few), found);
  }
  if (!criterion.restricted && !has_known(design) && is_saturated(design))
    drop_runaways(newton, engine, space, found);
  return summarise(newton, std::move(found));
}

Search search_one_grouping(const Context& context, Engine& engine, const Space& space,
                           const Settings& settings, double effective_levels, bool is_unbounded) {
  Newton newton(context, engine, space, settings);
  std::vector<Optimum> found{newton.minimise(space.multiple_of_identity(1))};
  if (found[0].stop != Stop::max_iterations)
    try_starts(newton, other_starts(space, {has_few_levels(effective_levels, space.factor_sizes[0])}), found);
  if (is_unbounded) drop_runaways(newton, engine, space, found);
  return summarise(newton, std::move(found));
}

}  // namespace lmmcore
