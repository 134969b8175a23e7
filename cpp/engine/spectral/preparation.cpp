#include "engine/spectral/preparation.h"

#include "design/row_passes.h"
#include "linalg/memory.h"

namespace lmmcore {
namespace {

// It gives the leaf's results for the levels as they were.
class Spectral final : public Henderson {
 public:
  Spectral(const Context& context, const Products& products, const ResponseProducts& response,
           const Criterion& criterion, const Rotation& rotation)
      : Henderson(context, products, response, criterion),
        context_(context),
        products_(products),
        rotation_(rotation) {}

  std::vector<Matrix> scores() override {
    std::vector<Matrix> result = Henderson::scores();
    result[0] = rotation_.on_levels(result[0]);
    return result;
  }

  std::vector<Matrix> conditional_covariances() override {
    std::vector<Matrix> result = Henderson::conditional_covariances();
    const double variance = std::max(covariances()[0](0, 0), 0.0);
    auto [variances, moved] = rotation_.posteriors(context_, products_, std::sqrt(variance));
    if (layout().num_random > 0) {
      Matrix weighted(moved.rows(), moved.cols());
      dense::transpose_times(context_, omega().to_dense(), moved, weighted.data());
      variances += weighted.cwiseProduct(moved).colwise().sum().transpose();
    }
    result[0] = variance * variances.transpose();
    return result;
  }

 private:
  const Context& context_;
  const Products& products_;
  const Rotation& rotation_;
};

class SpectralResponse final : public ReducedResponse {
 public:
  SpectralResponse(const Products& products, const Rotation& rotation, ResponseProducts response)
      : products_(products), rotation_(rotation), response_(std::move(response)) {}

  std::unique_ptr<Solver> solver(const Context& context, const Criterion& criterion) const override {
    return std::make_unique<Spectral>(context, products_, response_, criterion, rotation_);
  }
  double given_squares() const override { return response_.given_squares; }

 private:
  const Products& products_;
  const Rotation& rotation_;
  ResponseProducts response_;
};

// An eigendecomposition is accurate relative to its largest value, so a few huge levels would drown the
// others.
void require_even_levels(const Context& context, const Design& design, const std::vector<int32_t>& seen) {
  constexpr double kMostOverMedian = 1e6;
  const Factor& leaf = design.factors()[0];
  Vector sizes = sizes_by_level(context, design.spec(), design.weights(), leaf)
                     .cwiseProduct(leaf.known->variances())(seen);
  const auto median = sizes.begin() + sizes.size() / 2;
  std::nth_element(sizes.begin(), median, sizes.end());
  if (!(sizes.maxCoeff() <= kMostOverMedian * *median))
    throw Error("The levels of '" + leaf.name + "' differ too much in weight for an eigendecomposition.");
}

std::vector<int32_t> levels_with_rows(const Design& design) {
  const std::vector<bool> is_seen = seen_levels(design.spec(), design.factors()[0]);
  std::vector<int32_t> levels;
  for (int level = 0; level < count_of(is_seen); ++level) {
    if (is_seen[level]) levels.push_back(level);
  }
  return levels;
}

std::vector<int32_t> places_of_rows(const Design& design, const std::vector<int32_t>& seen) {
  const Factor& leaf = design.factors()[0];
  std::vector<int32_t> place_of(leaf.num_levels), places(design.num_rows());
  for (int place = 0; place < count_of(seen); ++place) place_of[seen[place]] = place;
  for (Index row = 0; row < design.num_rows(); ++row) places[row] = place_of[leaf.codes[row]];
  return places;
}

Layout layout_beside_leaf(const Context& context, const Design& design) {
  const Factor& leaf = design.factors()[0];
  std::vector<Layout::Block> blocks = blocks_of(context, design.factors(), leaf.num_seen);
  double order = design.fixed().rank();
  for (const Layout::Block& block : blocks | std::views::drop(1))
    order += static_cast<double>(block.size) * block.num_levels;
  // LAPACK holds the matrix and two more.
  const double levels = leaf.num_seen;
  require_memory(
      8 * levels * (3 * levels + 3 * order) + kBytesPerEntry * order * order / 2,
      [&] {
        return "The eigendecomposition for the " + std::to_string(leaf.num_seen) + " levels of '" +
               leaf.name + "'";
      },
      "Give a pedigree, or a sparse precision.");
  Layout layout = dense_layout(context, std::move(blocks), design.fixed().rank());
  count_slots(layout, design.factors(), design.spec().fixed, design.num_rows());
  return layout;
}

}  // namespace

bool SpectralPreparation::applies_to(const Design& design) {
  const Factor& leaf = design.factors()[0];
  return leaf.known && leaf.known->covariance() && !leaf.starts && leaf.size() == 1 &&
         design.spec().residual.is_plain();
}

double SpectralPreparation::setup_work_for(const Design& design) {
  constexpr double kWorkPerCube = 4;
  return kWorkPerCube * std::pow(design.factors()[0].num_seen, 3);
}

SpectralPreparation::SpectralPreparation(const Context& context, const Design& design,
                                         const Parameters& parameters)
    : design_(design),
      parameters_(parameters),
      seen_(levels_with_rows(design)),
      places_(places_of_rows(design, seen_)),
      runs_(design.num_rows(), places_.data(), count_of(seen_)),
      layout_(layout_beside_leaf(context, design)) {
  require_even_levels(context, design, seen_);
  require_room_to_search(design, parameters.space(),
                         3.0 * parameters.space().num_parameters() * layout_.order(), "",
                         "Use fewer effects, or a structure with fewer parameters.");
}

void SpectralPreparation::fill(const Context& context) {
  Products& products = products_.emplace(layout_);
  fill_products(context, design_, runs_, products);
  VectorView root(products.root.data(), count_of(seen_));
  rotation_.emplace(context, *design_.factors()[0].known, seen_, r_ = root);
  root = rotation_->roots();
  rotation_->turn(context, products.border.data(), layout_.stride(), layout_.order());
  for (int j = 0; j < layout_.order() && spans_rows(); ++j)
    std::fill_n(products.within.column(j).values, products.within.column(j).size, 0.0);
}

ResponseProducts SpectralPreparation::products_of(const Context& context, const double* y,
                                                  const Vector& pilot) const {
  ResponseProducts response = reduce_response(context, design_, runs_, layout_, y, pilot);
  if (spans_rows()) {
    response.within.setZero();
    response.sum_of_squares = 0;
  }
  return response;
}

// Other weights may call for another engine.
std::unique_ptr<Preparation> SpectralPreparation::reuse(const Context& context, const Design& design,
                                                        const Parameters& parameters) const {
  return cheapest_engine(context, design, parameters);
}

std::unique_ptr<ReducedResponse> SpectralPreparation::reduce(const Context& context, const double* y,
                                                             const Vector& pilot) const {
  ResponseProducts response = y ? products_of(context, y, pilot) : zero_response(layout_);
  if (y) rotation_->turn(context, response.projections.data(), layout_.stride(), 1);
  return std::make_unique<SpectralResponse>(*products_, *rotation_, std::move(response));
}

Vector SpectralPreparation::row_variances(const Context& context, const Point& point,
                                          const PredictedRows& rows) const {
  const ResponseProducts response = zero_response(layout_);
  Henderson engine(context, *products_, response, kAnyCriterion);
  return variances_from_equations(
      context, design_, *products_, engine, parameters_.roots(point), rows,
      [&](double root) { return rotation_->posteriors(context, *products_, root); });
}

// As HendersonPreparation::project, for many columns at a time. The leaf's fitted values are Q U sqrt(S) u.
void SpectralPreparation::project(const Context& context, const Point& point, MatrixView columns) const {
  constexpr Index kColumnsAtOnce = 128;
  const Covariances covariances = parameters_.space().covariances(point);
  const Factor& leaf = design_.factors()[0];
  const Index n = design_.num_rows(), order = count_of(seen_);
  ResponseProducts response = zero_response(layout_);
  Henderson engine(context, *products_, response, kAnyCriterion);
  if (engine.evaluate(covariances) == kInfinity) throw OverflowError();
  Matrix q(n, 1 + leaf.conditioned.scratch_columns());
  leaf.conditioned.apply(context, {0, n}, design_.weights(), q.data(), n, &q(0, 1));
  for (Index row = 0; row < n; ++row) q(row) = r_[places_[row]] == 0 ? 0 : q(row) / r_[places_[row]];

  Vector residuals(n);
  for (Index first = 0; first < columns.cols(); first += kColumnsAtOnce) {
    context.poll();
    auto own = columns.middleCols(first, std::min(kColumnsAtOnce, columns.cols() - first));
    Matrix pilots(design_.spec().fixed.num_columns, own.cols()), within(layout_.order(), own.cols()),
        on_leaf(order, own.cols());
    for (Index j = 0; j < own.cols(); ++j) {
      pilots.col(j) = pilot_fit(context, design_, &own(0, j));
      const ResponseProducts reduced = products_of(context, &own(0, j), pilots.col(j));
      within.col(j) = reduced.within;
      on_leaf.col(j) = ConstVectorView(reduced.projections.data(), order);
    }
    rotation_->turn(context, on_leaf.data(), order, own.cols());
    for (Index j = 0; j < own.cols(); ++j) {
      response.within = within.col(j);
      VectorView(response.projections.data(), order) = on_leaf.col(j);
      engine.solve_again();
      on_leaf.col(j) = covariances[0](0, 0) * engine.scores()[0].cwiseProduct(rotation_->roots());
      subtract_pilot(context, design_, nullptr, &own(0, j),
                     pilots.col(j) + design_.fixed().map * engine.fixed_effects(), residuals.data());
      subtract_other_factors(context, design_, layout_, engine.coefficients(), residuals.data());
      own.col(j) = residuals;
    }
    rotation_->turn_back(context, on_leaf);
    for (Index j = 0; j < own.cols(); ++j) {
      for (Index row = 0; row < n; ++row)
        own(row, j) = design_.weights()[row] * (own(row, j) - q(row) * on_leaf(places_[row], j));
    }
  }
}

}  // namespace lmmcore
