#include "design/design.h"

#include "design/row_passes.h"
#include "linalg/dense.h"
#include "linalg/memory.h"
#include "linalg/pivoted_cholesky.h"

namespace lmmcore {
namespace {

void check_codes(const int32_t* codes, Index num_rows, int low, int end) {
  bool outside = false;
  for (Index row = 0; row < num_rows; ++row) outside |= (codes[row] < low) | (codes[row] >= end);
  if (outside) throw Error("A level code is out of range.");
}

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
  const ResidualSpec& residual = spec.residual;
  if (residual.groups) check_codes(residual.groups, spec.num_rows, 0, residual.num_groups);
  if (residual.strata) check_codes(residual.strata, spec.num_rows, 0, residual.num_strata);
  if (residual.num_visits > 0 &&
      !std::all_of(residual.times, residual.times + spec.num_rows,
                   [&](double time) { return time >= 0 && time < residual.num_visits; })) {
    throw Error("A visit's number is out of range.");
  }
  for (const TermSpec& term : spec.terms) {
    check_codes(term.codes, spec.num_rows, 0, term.num_levels);
    if (term.num_levels < 2) {
      throw Error("The grouping '" + term.name + "' has only one level in the " + rows +
                  " used, so its variance " +
                  "cannot be estimated. Take the term out, or add data from other groups.");
    }
    const Index num_effects = Index{term.num_levels} * count_of(term.columns);
    if (num_effects >= count && !spec.sigma && !term.known &&
        !(term.structure == "ar1" && term.columns.size() > 2)) {
      throw Error("A term on '" + term.name + "' has " + std::to_string(num_effects) + " random effects (" +
                  std::to_string(term.columns.size()) + " for each of " + std::to_string(term.num_levels) +
                  " levels) for " + rows +
                  ", so they cannot be told from the residual. Use fewer effects or " +
                  "coarser groups, or give sigma= if the residual's size is known.");
    }
  }
  return spec;
}

}  // namespace

Design::Design(const Context& context, DesignSpec spec)
    : spec_(checked(std::move(spec))),
      weights_(context, spec_.num_rows, spec_.weights),
      factors_(merge_terms(context, spec_, weights_)),
      runs_(spec_.num_rows, factors_[0].codes, factors_[0].num_levels) {
  reduce(context, !spec_.is_marginal());
  if (fixed_.sampled && !fixed_is_conditioned(context)) reduce(context, false);
}

const Products& Design::products() const {
  if (!products_) throw Error("This is not available for a model with residual= or known=.");
  return *products_;
}

void Design::reduce(const Context& context, bool may_sample) {
  fixed_ = whiten(context, spec_.fixed, num_rows(), weights_, may_sample);
  if (fixed_.rank() >= num_observations()) {
    throw Error("The " + std::to_string(fixed_.rank()) + " fixed effects fit all " +
                std::to_string(num_observations()) +
                " rows exactly and leave no residual variation. Use fewer fixed effects.");
  }
  if (spec_.is_marginal()) {
    blocks_ = std::make_unique<Blocks>(context, spec_, factors_, weights_, fixed_.map);
    return;
  }
  const int num_dense = fixed_.rank() - fixed_.num_sparse;
  dense_fixed_ = ColumnMap(spec_.fixed, fixed_.map.rightCols(num_dense));
  sparse_column_.assign(spec_.fixed.num_columns, -1);
  for (int j = 0; j < fixed_.num_sparse; ++j) sparse_column_[fixed_.kept[j]] = j;
  products_.reset();
  products_ = std::make_unique<Products>(
      lay_out(context, runs_, factors_, spec_.fixed, sparse_column_, fixed_.num_sparse, num_dense));
  fill_products(context, *this, *products_);
}

// A sample can miss the rows that dominate, such as outliers or those of the largest weight.
bool Design::fixed_is_conditioned(const Context& context) const {
  const Layout& layout = products_->layout;
  const Index height = layout.leaf_size() * layout.stride(), p = layout.num_fixed();
  const ConstMatrixView between(products_->border.data() + (layout.num_border - p) * height, height, p);
  Matrix products(p, p);
  dense::transpose_times(context, between, between, products.data());
  products += products_->within.corner(layout.num_random);
  return products.allFinite() && count_of(pivoted_cholesky(products, 1e-4).kept) == p;
}

}  // namespace lmmcore
