#include "design/design.h"

#include "linalg/memory.h"

namespace lmmcore {
namespace {

// The whitening of X serves other weights while each is within this factor of the one it was found under.
constexpr double kMostWeightChange = 100;

DesignSpec checked(DesignSpec spec) {
  const Index count = spec.num_original_rows ? spec.num_original_rows : spec.num_rows;
  const std::string rows = std::to_string(count) + (count == 1 ? " row" : " rows");
  if (spec.num_rows < 1 || spec.num_rows > std::numeric_limits<int32_t>::max()) {
    throw Error("The data has " + rows + ". A fit takes from 1 to 2147483647.");
  }
  for (const Indicators& part : spec.fixed.sparse) {
    check_codes(part.codes, spec.num_rows, -1, spec.fixed.num_columns - part.start);
  }
  // Whitening holds about this many square matrices.
  require_memory(
      8 * 8.0 * spec.fixed.num_columns * spec.fixed.num_columns,
      [&] { return "The cross-products of " + std::to_string(spec.fixed.num_columns) + " fixed columns"; },
      "Use fewer, or make a factor with many levels a random effect.");
  check_residual(spec.residual, spec.num_rows);
  for (const TermSpec& term : spec.terms) {
    const Index num_entries = term.num_entries(spec.num_rows);
    if (num_entries < 1 || num_entries > std::numeric_limits<int32_t>::max())
      throw Error("The term '" + term.name + "' must have from 1 to 2147483647 entries.");
    if (term.known && term.known->size() != term.num_levels)
      throw Error("The known covariance of '" + term.name + "' has other levels than the term.");
    if (spec.part != Part::outline) check_codes(term.codes, num_entries, 0, term.num_levels);
    if (spec.part == Part::shard) continue;
    const int32_t* end = term.codes + num_entries;
    if (term.is_plain() ? term.num_levels < 2
                        : std::adjacent_find(term.codes, end, std::not_equal_to()) == end) {
      throw Error("The grouping '" + term.name + "' has only one level in the " + rows +
                  " used, so its variance " +
                  "cannot be estimated. Take the term out, or add data from other groups.");
    }
  }
  return spec;
}

struct Range {
  double least = kInfinity, most = 0;
};

Range weight_ratios(const RootWeights& above, const RootWeights& below, Index num_rows) {
  Range range;
  for (Index row = 0; row < num_rows; ++row) {
    const double root = above[row] / below[row];
    range = {std::min(range.least, root * root), std::max(range.most, root * root)};
  }
  return range;
}

// Only Henderson's engine can tell afterwards whether the sample was enough.
bool may_whiten_sample(const DesignSpec& spec) {
  return spec.part == Part::whole && spec.is_plain() && !spec.allows(EngineKind::marginal);
}

}  // namespace

Design::Design(const Context& context, DesignSpec spec, const Conditioning* given)
    : spec_(checked(std::move(spec))),
      weights_(std::make_shared<RootWeights>(context, spec_.num_rows, spec_.weights)),
      whitening_weights_(weights_),
      factors_(given ? merge_terms(context, spec_, *weights_, given->factors)
                     : merge_terms(context, spec_, *weights_)) {
  if (given && given->fixed) {
    use_whitening(given->fixed);
  } else {
    whiten_fixed(context, may_whiten_sample(spec_));
  }
  if (spec_.part != Part::outline && (!spec_.is_plain() || spec_.allows(EngineKind::marginal)))
    linked_rows_ = std::make_shared<LinkedRows>(spec_, factors_);
  if (!spec_.census) return;
  if (spec_.census->factors.size() != factors_.size()) throw Error("The census is that of another model.");
  for (int f = 0; f < count_of(factors_) && factors_[f].codes; ++f)
    factors_[f].level_sizes = spec_.census->factors[f].for_rows(num_observations());
}

Design::Design(const Context& context, const Design& like, const double* weights)
    : spec_(like.spec_),
      weights_(std::make_shared<RootWeights>(context, spec_.num_rows, weights)),
      linked_rows_(like.linked_rows_) {
  if (spec_.num_original_rows) throw Error("Compressed rows cannot take other weights.");
  spec_.weights = weights;
  factors_ = reweigh_factors(context, spec_, *weights_, like.factors_);
  const Range change = weight_ratios(*weights_, *like.whitening_weights_, num_rows());
  if (change.least >= 1 / kMostWeightChange && change.most <= kMostWeightChange) {
    whitening_weights_ = like.whitening_weights_;
    weight_growth_ = change.most;
    use_whitening(like.fixed_);
  } else {
    whiten_fixed(context, may_whiten_sample(spec_));
  }
}

std::unique_ptr<const Design> Design::without_leaf() const {
  std::unique_ptr<Design> copy(new Design(*this));
  copy->factors_.insert(copy->factors_.begin(), empty_leaf());
  return copy;
}

std::unique_ptr<const Design> Design::with_fixed_turned(const Matrix& turn) const {
  std::unique_ptr<Design> copy(new Design(*this));
  auto turned = std::make_shared<Whitening>(*fixed_);
  const Index num_dense = dense_fixed_.width();
  turned->map.rightCols(num_dense) = fixed_->map.lazyProduct(turn.rightCols(num_dense));
  copy->use_whitening(std::move(turned));
  return copy;
}

const ResidualExtent* Design::residual_extent() const {
  if (spec_.residual_extent) return spec_.residual_extent.get();
  if (spec_.census && !spec_.is_plain()) return &spec_.census->extent;
  return linked_rows_ ? &linked_rows_->extent() : nullptr;
}

Census Design::census() const {
  Census census{{}, linked_rows_ ? linked_rows_->extent() : ResidualExtent()};
  for (const Factor& factor : factors_) census.factors.push_back(factor.level_totals);
  return census;
}

bool Design::has_shape_of(const Design& other) const {
  const auto is_alike = [](const Factor& a, const Factor& b) {
    return a.terms == b.terms && a.size() == b.size();
  };
  return fixed().kept == other.fixed().kept &&
         std::equal(factors_.begin(), factors_.end(), other.factors_.begin(), other.factors_.end(), is_alike);
}

void Design::whiten_fixed(const Context& context, bool may_sample) {
  whitening_weights_ = weights_;
  weight_growth_ = 1;
  use_whitening(std::make_shared<Whitening>(whiten(context, spec_.fixed, num_rows(), *weights_, may_sample)));
  if (fixed_->rank() >= num_observations()) {
    throw Error("The " + std::to_string(fixed_->rank()) + " fixed effects fit all " +
                std::to_string(num_observations()) +
                " rows exactly and leave no residual variation. Use fewer fixed effects.");
  }
}

void Design::use_whitening(std::shared_ptr<const Whitening> fixed) {
  if (fixed->map.rows() != spec_.fixed.num_columns) throw Error("The conditioning is that of another model.");
  fixed_ = std::move(fixed);
  dense_fixed_ = ColumnMap(spec_.fixed, fixed_->map.rightCols(fixed_->rank() - fixed_->num_sparse));
  sparse_column_.assign(spec_.fixed.num_columns, -1);
  for (int j = 0; j < fixed_->num_sparse; ++j) sparse_column_[fixed_->kept[j]] = j;
}

}  // namespace lmmcore
