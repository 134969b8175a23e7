#include "batch/scan.h"

#include <cmath>

#include "batch/turned_rows.h"

namespace lmmcore {
namespace {

// A difference that is less than this share of its terms has under eight digits.
constexpr double kLeastLeft = 1e-7;
// Sums of squares outside this range may have lost digits, or be about to.
constexpr double kLeastSum = 1e-200, kMostSum = 1e200;

ScanResults empty_results(Index count) {
  const Vector blank = Vector::Constant(count, kNaN);
  return {blank, blank, blank, Eigen::VectorXi::Zero(count)};
}

void store(const ColumnTest& test, ScanResults& results, Index j) {
  results.estimate[j] = test.estimate;
  results.se[j] = test.se;
  results.df[j] = test.df;
  results.status[j] = static_cast<int>(test.status);
}

struct Tile {
  Index first;
  Matrix values, squares;
  std::vector<Status> statuses;
};

void for_each_tile(const Context& context, const Predictors& predictors, Index num_units, Index size,
                   const std::function<void(const Context&, Tile&)>& body) {
  const Index count = count_of(predictors.columns);
  std::vector<Tile> tiles(context.threads);
  for_each_fit(context, (count + size - 1) / size, [&](const Context& own, Index number, int worker) {
    Tile& tile = tiles[worker];
    tile.first = number * size;
    tile.values.resize(std::min(size, count - tile.first), num_units);
    tile.statuses.resize(tile.values.rows());
    predictors.load(tile.first, tile.values, tile.statuses.data());
    body(own, tile);
  });
}

}  // namespace

Scanner::Scanner(const Model& model, const double* y, NullFit null, Units units)
    : model_(model), y_(y), null_(std::move(null)), units_(std::move(units)) {
  null_.request.with_modes = false;
  centred_ = units_;
  if (units_.width() > 1) centred_.multipliers.col(1).array() -= units_.multipliers.col(1).mean();
}

Scanner::~Scanner() = default;

Index Scanner::prepare(const Context& context, Index num_held) {
  if (TurnedRows::applies_to(model_)) turned_ = std::make_unique<TurnedRows>(context, model_, y_);
  added_.emplace(turned_ ? turned_->model() : model_, turned_ ? turned_->y() : y_, null_, units_.width());
  if (num_held == 0) return refits_at_once();
  hold(context, num_held);
  return forms_->tile_size();
}

Index Scanner::refits_at_once() const {
  constexpr Index kMostTurned = 192, kMostNumbers = 1 << 22;
  return turned_ ? std::clamp<Index>(kMostNumbers / units_.multipliers.size(), 1, kMostTurned) : 1;
}

Matrix Scanner::columns_of(const Context& context, const Matrix& tile) const {
  return turned_ ? turned_->turn(context, centred_.expand(tile)) : centred_.expand(tile);
}

// A shift of g changes nothing if the fixed columns span the multipliers.
bool Scanner::may_centre(const Context& context) const {
  constexpr double kRounding = 1e-12;
  const Design& design = model_.design();
  DesignSpec plain{design.num_rows(), design.spec().fixed, {}, nullptr, 1.0};
  const Model least_squares(context, std::move(plain));
  Matrix left = units_.multipliers;
  least_squares.preparation().project(context, {}, {left.data(), left.rows(), left.cols()});
  return (left.colwise().norm().array() <= kRounding * units_.multipliers.colwise().norm().array()).all();
}

void Scanner::hold(const Context& context, Index count) {
  const Design& design = model_.design();
  const Index n = design.num_rows();
  const int m = units_.width();
  const Point& point = null_.point;
  Problem problem(context, model_, y_, model_.criterion(null_.request.method));
  problem.evaluate(model_.parameters().space().covariances(point));
  squares_ = problem.engine().residual_squares();

  centres_predictors_ = may_centre(context);

  // The size of V^-1 beside the weights is at most 1 for plain residuals. For others, a probe tells it.
  const Vector weights =
      design.spec().weights ? Vector(ConstVectorView(design.spec().weights, n)) : Vector::Ones(n);
  const Vector probe = scattered_numbers(n, 1).cwiseQuotient(weights.cwiseSqrt());
  Matrix projected(n, 2);
  projected << ConstVectorView(y_, n), probe;
  model_.preparation().project(context, point, {projected.data(), n, 2});
  const double size =
      design.spec().residual.is_plain() ? 1 : probe.dot(projected.col(1)) / probe.cwiseAbs2().dot(weights);
  crossed_.resize(m, units_.count);
  sizes_.resize(m, units_.count);
  for (int u = 0; u < m; ++u) {
    crossed_.row(u) = centred_.collapse(u, projected.col(0));
    sizes_.row(u) = size * centred_.collapse(u, weights.cwiseProduct(centred_.multipliers.col(u)));
  }
  forms_ = choose_forms(context, model_, point, problem.engine().fixed_factor(), centred_, count);
}

std::optional<ColumnTest> Scanner::test(const Eigen::RowVectorXd& forms, const Eigen::RowVectorXd& crossed,
                                        const Eigen::RowVectorXd& sizes) const {
  double a = forms[0], b = crossed[0], size = sizes[0], left = squares_ - b / a * b;
  if (!(a > kLeastLeft * size)) return std::nullopt;
  if (units_.width() > 1) {
    const double slope = forms[1] / a;
    a = forms[2] - slope * forms[1];
    b = crossed[1] - slope * b;
    size = sizes[1] + slope * slope * size;
    left -= b / a * b;
  }
  // The relative error of a reaches what is left of y'P y.
  const DesignSpec& spec = model_.design().spec();
  if (!(a > kLeastLeft * size) || (!spec.sigma && !(left > kLeastLeft * (squares_ + b / a * b * (size / a)))))
    return std::nullopt;
  Criterion criterion = model_.criterion(null_.request.method);
  if (criterion.restricted) criterion.degrees -= units_.width();
  const double variance = criterion.variance(left) / a;
  if (!std::isnormal(variance)) return std::nullopt;
  return ColumnTest{Status::ok, b / a, std::sqrt(variance),
                    held_degrees(spec, model_.design().fixed().rank() + units_.width())};
}

ScanResults Scanner::held(const Context& context, const Predictors& predictors) const {
  if (!forms_) throw Error("The covariances are not held yet.");
  ScanResults results = empty_results(count_of(predictors.columns));
  for_each_tile(context, predictors, units_.count, forms_->tile_size(), [&](const Context& own, Tile& tile) {
    Matrix &values = tile.values, &squares = tile.squares;
    const Index count = values.rows();
    // Any one of a predictor's values is near enough to its mean.
    const Vector shifts = centres_predictors_ ? Vector(values.col(0)) : Vector::Zero(count);
    squares.resize(count, values.cols());
    for (Index unit = 0; unit < values.cols(); ++unit) {
      values.col(unit) -= shifts;
      squares.col(unit) = values.col(unit).cwiseAbs2();
    }
    Matrix crossed(count, units_.width()), sizes(count, units_.width());
    dense::times_transpose(own, values, crossed_, crossed.data());
    dense::times_transpose(own, squares, sizes_, sizes.data());
    for (Index j = 0; j < count; ++j) {
      // Its forms are then zero, which sends it to the larger model.
      if (tile.statuses[j] == Status::ok &&
          !(sizes.row(j).minCoeff() > kLeastSum && sizes.row(j).sum() < kMostSum)) {
        values.row(j).setZero();
        squares.row(j).setZero();
      }
    }
    const Matrix forms = forms_->evaluate(own, values, squares);
    std::vector<Index> doubtful;
    for (Index j = 0; j < count; ++j) {
      std::optional<ColumnTest> found = ColumnTest{tile.statuses[j]};
      if (found->status == Status::ok) found = test(forms.row(j), crossed.row(j), sizes.row(j));
      if (found) store(*found, results, tile.first + j);
      if (!found) doubtful.push_back(j);
    }
    if (!doubtful.empty()) predictors.load(tile.first, values, tile.statuses.data());  // as they were given
    for (Index first = 0; first < count_of(doubtful); first += refits_at_once()) {
      const Index size = std::min(refits_at_once(), count_of(doubtful) - first);
      const std::vector<Index> some(doubtful.begin() + first, doubtful.begin() + first + size);
      const Matrix columns = columns_of(own, values(some, Eigen::all));
      for (Index j = 0; j < size; ++j)
        store(added_->solve(own, &columns(0, j * units_.width())), results, tile.first + some[j]);
    }
  });
  return results;
}

ScanResults Scanner::refitted(const Context& context, const Predictors& predictors) const {
  if (!added_) throw Error("The scan is not prepared.");
  ScanResults results = empty_results(count_of(predictors.columns));
  for_each_tile(context, predictors, units_.count, refits_at_once(), [&](const Context& own, Tile& tile) {
    // The caller holds BLAS to one thread where there are several tiles, so each may use it.
    Context for_rotation = own;
    for_rotation.lapack = context.lapack;
    const Matrix columns = columns_of(for_rotation, tile.values);
    for (Index j = 0; j < tile.values.rows(); ++j) {
      const Status status = tile.statuses[j];
      store(status == Status::ok ? added_->fit(own, &columns(0, j * units_.width())) : ColumnTest{status},
            results, tile.first + j);
    }
  });
  return results;
}

}  // namespace lmmcore
