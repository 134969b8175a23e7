#include "engine/iterative/preparation.h"

#include <bit>
#include <numeric>

#include "design/row_passes.h"
#include "linalg/memory.h"
#include "linalg/pivoted_cholesky.h"

namespace lmmcore {
namespace {

using iterative::Arrangement;
using iterative::Crossings;
using iterative::IterativeSolver;
using iterative::Panel;

class IterativeResponse final : public ReducedResponse {
 public:
  // Without products of its own the response is zero.
  IterativeResponse(const Arrangement& arrangement, const Crossings& crossings, Panel products,
                    double given_squares)
      : arrangement_(arrangement),
        crossings_(crossings),
        products_(std::move(products)),
        given_squares_(given_squares) {}

  std::unique_ptr<Solver> solver(const Context& context, const Criterion& criterion) const override {
    return std::make_unique<IterativeSolver>(context, arrangement_, crossings_,
                                             products_.empty() ? crossings_.border : products_, criterion,
                                             !products_.empty());
  }
  double given_squares() const override { return given_squares_; }

 private:
  const Arrangement& arrangement_;
  const Crossings& crossings_;
  Panel products_;
  double given_squares_;
};

// What the model has that the engine does not take, or null.
const char* obstacle(const Design& design, const Parameters& parameters) {
  const DesignSpec& spec = design.spec();
  if (!spec.residual.is_plain()) return "residual= or residual_cov=";
  if (!spec.has_plain_terms()) return "known=, or a term with several levels in a row";
  if (spec.part != Part::whole) return "a model that Dask holds in shards";
  if (parameters.space().is_saturated) return "a model with as many fixed and random effects as rows";
  return nullptr;
}

// As if no two rows shared a pair of levels.
double most_link_numbers(const Design& design, const Arrangement& arrangement, double per_block) {
  double numbers = 0;
  for (const int f : arrangement.iterated) {
    for (int g = 0; g < f; ++g) {
      const iterative::Place &a = arrangement.places[f], &b = arrangement.places[g];
      const double pairs =
          std::min<double>(design.num_rows(), static_cast<double>(a.num_levels) * b.num_levels);
      numbers += 2 * pairs * (a.size * b.size + per_block);
    }
  }
  return numbers;
}

// The ordered pairs of a factor's levels that share a level of the leaf, from a sample of them. Each of the
// sample has a bit, which goes to the leaf's levels and from there to its neighbours.
double count_neighbours(const Design& design, const Factor& factor) {
  constexpr int kSample = 64;
  const Factor& leaf = design.factors()[0];
  std::vector<uint64_t> of_level(factor.num_levels), of_leaf(leaf.num_levels);
  for (int bit = 0; bit < kSample; ++bit)
    of_level[split_at(factor.num_levels, 2 * bit + 1, 2 * kSample)] |= uint64_t{1} << bit;
  for (Index row = 0; row < design.num_rows(); ++row) of_leaf[leaf.codes[row]] |= of_level[factor.codes[row]];
  for (Index row = 0; row < design.num_rows(); ++row) of_level[factor.codes[row]] |= of_leaf[leaf.codes[row]];
  // The busiest eighth of the sample counts as nothing, so that the estimate errs on the low side.
  std::array<int, kSample> counts{};
  for (uint64_t bits : of_level) {
    for (; bits; bits &= bits - 1) ++counts[std::countr_zero(bits)];
  }
  std::ranges::sort(counts);
  return std::accumulate(counts.begin(), counts.end() - kSample / 8, 0.0) * factor.num_levels / kSample;
}

}  // namespace

IterativePreparation::IterativePreparation(const Context&, const Design& design, const Parameters& parameters)
    : design_(design), parameters_(parameters), arrangement_(design) {
  if (const char* what = obstacle(design, parameters))
    throw Error(std::string("solver='iterative' does not take ") + what + ". Use solver='direct'.");
  // The border's products, their scores and the vectors of their solve; the directions; the probes of F.
  const double border = static_cast<double>(arrangement_.num_border + 4),
               m = parameters.space().num_parameters();
  const double lanes = 5 * border + 2 * m + iterative::kProbesAtOnce * (arrangement_.widest + 2);
  const double numbers = most_link_numbers(design, arrangement_, 0.5) + design.num_rows() +
                         lanes * arrangement_.num_columns() +
                         8 * std::max(border, m) * arrangement_.num_iterated;
  require_room_to_search(design, parameters.space(), numbers, " with the iterative solver",
                         "Use fewer effects or fixed columns.");
}

bool IterativePreparation::is_of_use(const Design& design, const Parameters& parameters) {
  return !obstacle(design, parameters) && Arrangement(design).num_iterated > 0;
}

// design/layout.cpp asks for an entry for each pair of neighbours, or else for the dense triangle.
bool IterativePreparation::is_surely_needed(const Design& design, const Parameters& parameters) {
  if (design.factors().size() < 2) return false;
  const Factor& factor = design.factors()[1];
  const double dense = kBytesPerEntry * std::pow(Index{factor.num_levels} * factor.size(), 2) / 2;
  if (dense <= kAlwaysFits || !is_of_use(design, parameters)) return false;
  const double available = available_memory();
  return dense > available && kBytesPerEntry * count_neighbours(design, factor) > available;
}

Work IterativePreparation::work(int num_directions) const {
  const double applied =
      crossings_ ? crossings_->num_applied_numbers : most_link_numbers(design_, arrangement_, 0);
  return IterativeSolver::work_for(arrangement_, applied, num_directions);
}

void IterativePreparation::fill(const Context& context) {
  crossings_.emplace(context, design_, arrangement_);
}

// A sample can miss outliers, or the rows of the largest weight.
bool IterativePreparation::is_fixed_conditioned(const Context&) const {
  constexpr double kLeastPivot = 1e-4;
  const Index p = arrangement_.num_fixed();
  const Matrix products = crossings_->border.columns(arrangement_.num_effects(), p)
                              .middleRows(arrangement_.num_border_effects, p);
  return products.allFinite() && count_of(pivoted_cholesky(products, kLeastPivot).kept) == p;
}

std::unique_ptr<ReducedResponse> IterativePreparation::reduce(const Context& context, const double* y,
                                                              const Vector& pilot) const {
  if (!y) return std::make_unique<IterativeResponse>(arrangement_, *crossings_, Panel(), 0);
  Buffer<double> residuals(design_.num_rows());
  const double squares = subtract_pilot(context, design_, nullptr, y, pilot, residuals.data());
  return std::make_unique<IterativeResponse>(
      arrangement_, *crossings_,
      with_response(context, design_, arrangement_, crossings_->border, residuals.data()), squares);
}

}  // namespace lmmcore
