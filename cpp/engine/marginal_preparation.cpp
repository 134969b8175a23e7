#include "engine/marginal_preparation.h"

#include "design/row_passes.h"
#include "engine/residual/preparation.h"
#include "linalg/memory.h"

namespace lmmcore {
namespace {

constexpr Index kMostBlockRows = 10'000;

class MarginalResponse final : public ReducedResponse {
 public:
  MarginalResponse(const Context& context, const Design& design, const Blocks& blocks,
                   const Residual& residual, const double* y, const Vector& pilot)
      : design_(design), blocks_(blocks), residual_(residual), ordered_(design.num_rows(), 0.0) {
    if (y) given_squares_ = subtract_pilot(context, design, blocks.order().data(), y, pilot, ordered_.data());
  }

  std::unique_ptr<Solver> solver(const Context& context, const Criterion& criterion) const override {
    return std::make_unique<Marginal>(context, design_, blocks_, residual_, ordered_.data(), criterion);
  }
  double given_squares() const override { return given_squares_; }

 private:
  const Design& design_;
  const Blocks& blocks_;
  const Residual& residual_;
  Buffer<double> ordered_;
  double given_squares_ = 0;
};

// Refuses blocks that are too large, before any is written out.
const Design& with_small_blocks(const Design& design) {
  const Index largest = design.linked_rows().largest_block(), n = design.num_rows(),
              p = design.fixed().rank();
  const std::vector<Factor>& factors = design.factors();
  if (largest > kMostBlockRows) {
    throw Error("The marginal engine takes blocks of up to " + std::to_string(kMostBlockRows) +
                " linked rows, not " + std::to_string(largest) + ".");
  }
  const bool has_known =
      std::any_of(factors.begin(), factors.end(), [](const Factor& f) { return f.known != nullptr; });
  require_memory(
      8.0 * static_cast<double>(n * p + (has_known ? 2 * largest * largest : 0)),
      [&] {
        return "Keeping " + std::to_string(p) + " dense fixed columns of " + std::to_string(n) +
               " rows, in blocks of up to " + std::to_string(largest) + " rows,";
      },
      "Use fewer fixed columns, or smaller groups.");
  return design;
}

Matrix conditioned_rows(const Context& context, const Design& design, const PredictedRows& rows) {
  const Index p = design.fixed().rank();
  Matrix x(rows.count, p);
  const ColumnMap conditioned(rows.fixed, design.fixed().map);
  const RootWeights unweighted(context, 0, nullptr);
  Buffer<double> buffer(kSpanRows * (p + conditioned.scratch_columns()));
  for (const Span& span : all_spans(rows.count)) {
    conditioned.apply(context, span, unweighted, buffer.data(), kSpanRows, &buffer[p * kSpanRows]);
    x.middleRows(span.first, span.count) = MatrixView(buffer.data(), kSpanRows, p).topRows(span.count);
  }
  return x;
}

}  // namespace

MarginalPreparation::MarginalPreparation(const Context& context, const Design& design,
                                         const Parameters& parameters)
    : design_(design), parameters_(parameters), blocks_(context, with_small_blocks(design)) {
  // What each direction does to the largest block.
  const double rows = static_cast<double>(blocks_.largest()), m = parameters.space().num_parameters();
  require_room_to_search(design, parameters.space(), rows * rows * (3 * m + 10),
                         " in a dense block of " + std::to_string(blocks_.largest()) + " linked rows",
                         "Use smaller groups and no crossed ones, or a structure with fewer parameters.");
}

void MarginalPreparation::fill(const Context& context) { blocks_.fill(context); }

std::unique_ptr<Preparation> MarginalPreparation::reuse(const Context& context, const Design& design,
                                                        const Parameters& parameters) const {
  return std::make_unique<MarginalPreparation>(context, design, parameters);
}

std::unique_ptr<ReducedResponse> MarginalPreparation::reduce(const Context& context, const double* y,
                                                             const Vector& pilot) const {
  return std::make_unique<MarginalResponse>(context, design_, blocks_, *parameters_.residual(), y, pilot);
}

void MarginalPreparation::with_engine(const Context& context, const Point& point,
                                      const std::function<void(Marginal&)>& use) const {
  const Buffer<double> zeros(design_.num_rows(), 0.0);
  Marginal engine(context, design_, blocks_, *parameters_.residual(), zeros.data(), kAnyCriterion);
  if (engine.evaluate(parameters_.space().covariances(point)) == kInfinity) throw OverflowError();
  use(engine);
}

void MarginalPreparation::project(const Context& context, const Point& point, MatrixView columns) const {
  with_engine(context, point, [&](Marginal& engine) { engine.project(columns); });
}

Vector MarginalPreparation::projection_diagonal(const Context& context, const Point& point) const {
  Vector diagonal;
  with_engine(context, point, [&](Marginal& engine) { diagonal = engine.projection_diagonal(); });
  return diagonal;
}

// With c the covariance of a row's z'b with y, the variance is Var(z'b) - c'Wc + |L^-1 (x - X'Wc)|^2, where
// W = V^-1 and L L' = X'WX.
Vector MarginalPreparation::row_variances(const Context& given, const Point& point,
                                          const PredictedRows& rows) const {
  // That difference cancels as the square of the effects' variance over the residuals'. Henderson's does not.
  constexpr double kLargeRatio = 1e4;
  const Space& space = parameters_.space();
  if (design_.spec().has_plain_terms() && !space.is_residual_singular(point) && !space.is_saturated &&
      space.largest_variance(point) >
          kLargeRatio * parameters_.residual()->usual_variance(space.residual_parameters(point)))
    return ResidualPreparation(given, design_, parameters_).row_variances(given, point, rows);
  // A row may have levels in several blocks, so one thread adds them all.
  Context context = given;
  context.threads = 1;
  Matrix x = conditioned_rows(context, design_, rows);
  Vector variances = Vector::Zero(rows.count);
  std::vector<Marginal::Target> targets;
  const std::vector<TermRoot> roots = parameters_.roots(point);
  for (int t = 0; t < count_of(rows.terms); ++t) {
    const TermSpec& term = design_.spec().terms[t];
    const auto& [codes, columns, starts] = rows.terms[t];
    Matrix z(rows.count, count_of(columns)), spherical(rows.count, roots[t].given.cols());
    for (Index u = 0; u < z.cols(); ++u) Span{0, rows.count}.load(columns[u], z.col(u).data());
    dense::times_transpose(context, z, roots[t].given.transpose(), spherical.data());
    Marginal::Target& target = targets.emplace_back(
        Marginal::Target{parameters_.factor_of(t), codes, Matrix(rows.count, roots[t].conditioned.rows())});
    dense::times_transpose(context, spherical, roots[t].conditioned, target.loadings.data());
    for (Index i = 0; i < rows.count; ++i) {
      const double own = codes[i] < 0 ? rows.with_new_effects
                         : term.known ? term.known->variances()[codes[i]]
                                      : 1;
      for (Index v = 0; v < spherical.cols(); ++v) variances[i] += own * spherical(i, v) * spherical(i, v);
    }
  }
  // Beside a residual variance of zero, the data can determine an effect exactly.
  constexpr double kRoundingShare = 1e-13;
  const Vector rounding = kRoundingShare * variances;
  with_engine(context, point, [&](Marginal& engine) {
    engine.condition(targets, x, variances);
    const Matrix factor = engine.fixed_factor();
    if (x.size() > 0) dense::solve_forward(context, x.cols(), factor.data(), x.cols(), rows.count, x.data());
  });
  for (Index j = 0; j < x.cols(); ++j) variances += x.col(j).cwiseAbs2();
  return (variances.array() > rounding.array()).select(variances, 0);
}

}  // namespace lmmcore
