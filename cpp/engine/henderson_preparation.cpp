#include "engine/henderson_preparation.h"

#include <utility>

#include "design/row_passes.h"
#include "linalg/pivoted_cholesky.h"

namespace lmmcore {
namespace {

class HendersonResponse final : public ReducedResponse {
 public:
  HendersonResponse(const Products& products, ResponseProducts response)
      : products_(products), response_(std::move(response)) {}

  std::unique_ptr<Solver> solver(const Context& context, const Criterion& criterion) const override {
    return std::make_unique<Henderson>(context, products_, response_, criterion);
  }
  double given_squares() const override { return response_.given_squares; }

 private:
  const Products& products_;
  ResponseProducts response_;
};

}  // namespace

void subtract_effects(const Context& context, const Design& design, const Factor& factor,
                      const Matrix& effects, double* residuals) {
  const int k = factor.size();
  Matrix buffer(kSpanRows, k + factor.conditioned.scratch_columns());
  for (const Span& span : all_spans(design.num_rows())) {
    factor.conditioned.apply(context, span, design.weights(), buffer.data(), kSpanRows, &buffer(0, k));
    for (int u = 0; u < k; ++u) {
      for (Index i = 0; i < span.count; ++i)
        residuals[span.first + i] -= buffer(i, u) * effects(factor.codes[span.first + i], u);
    }
  }
}

ResponseProducts zero_response(const Layout& layout) {
  return {Buffer<double>(layout.leaf_size() * layout.stride(), 0.0), Vector::Zero(layout.order())};
}

void subtract_other_factors(const Context& context, const Design& design, const Layout& layout,
                            const Vector& coefficients, double* residuals) {
  if (layout.num_random == 0) return;
  Entries entries(design, layout, kSpanRows);
  for (const Span& span : all_spans(design.num_rows())) {
    entries.load(context, span);
    for (int slot = 0; slot < entries.num_random_slots(); ++slot) {
      for (Index i = 0; i < span.count; ++i)
        residuals[span.first + i] -=
            entries.values(slot)[i] * coefficients[std::max(entries.columns(slot)[i], 0)];
    }
  }
}

HendersonPreparation::Structure::Structure(const Context& context, const Design& design)
    : runs(design.num_rows(), design.factors()[0].codes, design.factors()[0].num_levels),
      layout(lay_out(context, runs, design.factors(), design.spec().fixed, design.sparse_column(),
                     design.fixed().num_sparse, design.dense_fixed().width())) {}

HendersonPreparation::HendersonPreparation(const Context& context, const Design& design,
                                           const Parameters& parameters,
                                           std::shared_ptr<const Structure> structure)
    : design_(design),
      parameters_(parameters),
      structure_(structure ? std::move(structure) : std::make_shared<Structure>(context, design)),
      layout_(structure_->layout) {
  // What each direction does to the reduced system.
  const double numbers = 3.0 * parameters.space().num_parameters() * layout_.order();
  require_room_to_search(design, parameters.space(), numbers, "",
                         "Use fewer effects, or a structure with fewer parameters.");
}

void HendersonPreparation::fill(const Context& context) {
  std::vector<const double*> columns{design_.weights().data()};
  for (const Columns* part : {&std::as_const(*design_.factors()[0].columns), &design_.spec().fixed})
    columns.insert(columns.end(), part->dense.begin(), part->dense.end());
  ordered_ = OrderedColumns(context, structure_->runs.all(), columns);
  fill_products(context, design_, structure_->runs, products_ ? *products_ : products_.emplace(layout_),
                ordered_);
}

std::unique_ptr<Preparation> HendersonPreparation::reuse(const Context& context, const Design& design,
                                                         const Parameters& parameters) const {
  return std::make_unique<HendersonPreparation>(context, design, parameters, structure_);
}

// A sample can miss outliers, or the rows of the largest weight.
bool HendersonPreparation::is_fixed_conditioned(const Context& context) const {
  constexpr double kLeastPivot = 1e-4;
  const Index height = layout_.leaf_size() * layout_.stride(), p = layout_.num_fixed();
  const ConstMatrixView between(products_->border.data() + (layout_.num_border - p) * height, height, p);
  Matrix products(p, p);
  dense::transpose_times(context, between, between, products.data());
  products += products_->within.corner(layout_.num_random);
  return products.allFinite() && count_of(pivoted_cholesky(products, kLeastPivot).kept) == p;
}

std::unique_ptr<ReducedResponse> HendersonPreparation::reduce(const Context& context, const double* y,
                                                              const Vector& pilot) const {
  return std::make_unique<HendersonResponse>(
      *products_, y ? reduce_response(context, design_, structure_->runs, layout_, y, pilot, ordered_)
                    : zero_response(layout_));
}

// sigma^2 P m is the weights times the residuals of Henderson's equations for the response m.
void HendersonPreparation::project(const Context& context, const Point& point, MatrixView columns) const {
  const Covariances covariances = parameters_.space().covariances(point);
  ResponseProducts response = zero_response(layout_);
  Henderson engine(context, *products_, response, kAnyCriterion);
  if (engine.evaluate(covariances) == kInfinity) throw OverflowError();
  Vector residuals(design_.num_rows());
  for (Index j = 0; j < columns.cols(); ++j) {
    context.poll();
    double* column = columns.col(j).data();
    const Vector pilot = pilot_fit(context, design_, column);
    response = reduce_response(context, design_, structure_->runs, layout_, column, pilot, ordered_);
    engine.solve_again();
    subtract_pilot(context, design_, nullptr, column, pilot + design_.fixed().map * engine.fixed_effects(),
                   residuals.data());
    if (const Factor& leaf = design_.factors()[0]; leaf.codes)
      subtract_effects(context, design_, leaf, engine.scores()[0].lazyProduct(covariances[0]),
                       residuals.data());
    subtract_other_factors(context, design_, layout_, engine.coefficients(), residuals.data());
    for (Index row = 0; row < columns.rows(); ++row) column[row] = design_.weights()[row] * residuals[row];
  }
}

}  // namespace lmmcore
