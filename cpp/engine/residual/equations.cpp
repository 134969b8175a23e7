#include "engine/residual/equations.h"

namespace lmmcore {
namespace {

// Where each group starts in the order of the runs, and the end of the last. Without groups, each row is one.
std::vector<int64_t> group_starts(const int32_t* groups, const Span& all) {
  std::vector<int64_t> starts{0};
  for (Index i = 1; i < all.count; ++i) {
    if (!groups || groups[all.row(i)] != groups[all.row(i - 1)]) starts.push_back(i);
  }
  starts.push_back(all.count);
  return starts;
}

LevelRuns runs_of(const Design& design) {
  const Factor& leaf = design.factors()[0];
  const Span all = design.linked_rows().in_time_order();
  return leaf.codes ? LevelRuns(all.count, leaf.codes, leaf.num_levels, all.order)
                    : LevelRuns(design.spec().residual.groups, all);
}

Layout layout_of(const Context& context, const Design& design, const LevelRuns& runs,
                 ResidualEquations::Reach reach) {
  const auto lay_out_with = [&](const CoupledRows* coupled) {
    return lay_out(context, runs, design.factors(), design.spec().fixed, design.sparse_column(),
                   design.fixed().num_sparse, design.dense_fixed().width(), coupled);
  };
  const int32_t* groups = design.spec().residual.groups;
  const bool has_others = design.factors().size() > 1;
  if (design.factors()[0].codes || !(has_others || (groups && !design.spec().fixed.sparse.empty())))
    return lay_out_with(nullptr);
  const std::vector<int64_t> starts = group_starts(groups, runs.all());
  if (!groups || reach == ResidualEquations::Reach::group) {
    const CoupledRows whole{count_of(starts) - 1, starts.data(), starts.data() + 1};
    return lay_out_with(&whole);
  }
  const int band = reach == ResidualEquations::Reach::neighbours ? 1 : 2;
  std::vector<int64_t> firsts, ends;
  for (int g = 0; g + 1 < count_of(starts); ++g) {
    for (int64_t i = starts[g]; i == starts[g] || i + band < starts[g + 1]; ++i) {
      firsts.push_back(i);
      ends.push_back(std::min(i + band + 1, starts[g + 1]));
    }
  }
  const CoupledRows pairs{count_of(firsts), firsts.data(), ends.data()};
  return lay_out_with(&pairs);
}

Matrix map_with_pilot(const Design& design, const PilotedResponse& response) {
  const Index p = design.dense_fixed().width();
  Matrix map = Matrix::Zero(design.fixed().map.rows(), p + 1);
  map.leftCols(p) = design.fixed().map.rightCols(p);
  if (response.y) map.col(p) = -response.pilot;
  return map;
}

// From a sample of the runs.
double mean_group_columns(const Context& context, const Design& design, const ResidualEquations& equations) {
  constexpr int kSample = 8;
  const ResidualSpec& spec = design.spec().residual;
  if (!spec.groups || equations.layout.num_slots == 0) return 0;
  RunColumns columns(context, design, equations, {});
  Buffer<double> table;
  const int count = std::min(kSample, equations.runs.num_runs());
  double sum = 0;
  for (int i = 0; i < count; ++i) {
    columns.load_entries(static_cast<int>(split_at(equations.runs.num_runs(), i, count)));
    ResidualRows::write(spec, columns.span,
                        table.reserve(columns.span.count * ResidualRows::num_fields(spec)));
    sum += static_cast<double>(columns.find_group_columns({spec, columns.span.count, table.data()}));
  }
  return sum / count;
}

}  // namespace

bool keeps_leaf(const Design& design) {
  const int32_t *groups = design.spec().residual.groups, *levels = design.factors()[0].codes;
  if (!design.factors()[0].is_plain()) return false;
  if (!groups || !levels) return true;
  const Span all = design.linked_rows().in_time_order();
  for (Index i = 1; i < all.count; ++i) {
    const Index row = all.row(i), earlier = all.row(i - 1);
    if (groups[row] == groups[earlier] && levels[row] != levels[earlier]) return false;
  }
  return true;
}

ResidualEquations::ResidualEquations(const Context& context, const Design& design, Reach reach)
    : has_leaf(design.factors()[0].codes != nullptr),
      runs(runs_of(design)),
      layout(layout_of(context, design, runs, reach)),
      holds_groups(has_leaf || !design.spec().residual.groups || reach == Reach::group ||
                   layout.pattern.tail == 0),
      group_columns(mean_group_columns(context, design, *this)) {}

// Levels without rows count as known too.
double spanned_variance(const Context& context, const Design& design, const Layout& layout, int f,
                        const Matrix& covariance) {
  const Factor& factor = design.factors()[f];
  const LevelPrior* prior = layout.factors[f].prior.get();
  const Index n = design.num_rows(), k = factor.size();
  if (!prior || prior->has_loadings() || factor.starts || factor.num_seen * k < n) return 0;
  const Lists rows = rows_by_code(n, factor.codes, factor.num_levels);
  Matrix z(n, k + factor.conditioned.scratch_columns()), own, inverse;
  factor.conditioned.apply(context, {0, n, rows.items.data()}, design.weights(), z.data(), n, &z(0, k));
  double precisions = 0;
  for (int level = 0; level < rows.size(); ++level) {
    const Index count = rows.length(level);
    if (count == 0) continue;
    if (count > k) return 0;
    const auto loadings = z.block(rows.start[level], 0, count, k);
    inverse = loadings.lazyProduct(covariance);
    own = inverse.lazyProduct(loadings.transpose());
    if (!dense::cholesky(context, count, own.data(), count)) return 0;
    inverse.resize(count, count);
    dense::invert_cholesky(context, count, own.data(), inverse.data(), count);
    precisions += (*prior->precision)(level, level) * inverse.trace();
  }
  return static_cast<double>(n) / precisions;
}

double pass_work(const Design& design, const ResidualEquations& equations, const Residual& residual,
                 Index num_more) {
  // For each row: reading it and its correlation. For each of its numbers: a step of the recursion.
  constexpr double kPerRow = 150, kPerStep = 12;
  const GroupCorrelation& correlation = residual.correlation();
  const double n = static_cast<double>(design.num_rows()), slots = equations.layout.usual_slots,
               r = correlation.state_size, own = static_cast<double>(correlation.size()),
               size = static_cast<double>(design.linked_rows().extent().largest_group);
  const bool is_banded = correlation.is_markov || !design.spec().residual.groups;
  const double width =
      design.factors()[0].size() + design.dense_fixed().width() + static_cast<double>(num_more);
  const double probes = is_banded ? 3 * (slots > 0) : equations.group_columns;
  const double step = is_banded ? kPerStep
                      : r > 0   ? kPerStep * (r + 1) * (r + 1) * (own + 1)
                                : kPerStep + 2 * size;
  // Groups with visits share their factorisations, unless there are many ways to miss some.
  const double dense =
      is_banded || r > 0 ? 0 : size * (own + 1) * (correlation.num_visits > 0 ? 2 : size + 40);
  // Many slots are read in many passes, which leave the first cache.
  constexpr double kManySlots = 12;
  const double per_pair = slots > kManySlots ? 80 : 20;
  return n *
         (kPerRow + width * (width + 8 * slots) + per_pair * slots * slots + (width + probes) * step + dense);
}

RunColumns::RunColumns(const Context& context, const Design& design, const ResidualEquations& equations,
                       const PilotedResponse& y)
    : ld(equations.runs.buffer_rows()),
      k(design.factors()[0].size()),
      p(design.dense_fixed().width()),
      entries(design, equations.layout, ld),
      context_(context),
      design_(design),
      equations_(equations),
      y_(y.y),
      fixed_(design.spec().fixed, map_with_pilot(design, y)),
      is_diagonal_(!design.spec().residual.groups),
      dense_(
          ld * (k + p + 1 +
                std::max({4, design.factors()[0].conditioned.scratch_columns(), fixed_.scratch_columns()})),
          0.0) {}

void RunColumns::load_entries(int run) {
  span = equations_.runs.span(run);
  first_level = equations_.runs.first_level(run);
  num_levels = equations_.runs.first_level(run + 1) - first_level;
  entries.load(context_, span);
}

void RunColumns::load(int run) {
  load_entries(run);
  const ColumnBlock all = dense();
  design_.factors()[0].conditioned.apply(context_, span, design_.weights(), all[0], ld, all[all.width]);
  fixed_.apply(context_, span, design_.weights(), all[k], ld, all[all.width]);
  if (!y_) return;
  span.load(y_, all[all.width]);
  design_.weights().apply(span, all[all.width], ld, 1, all[all.width + 1]);
  VectorView(all[k + p], span.count) += VectorView(all[all.width], span.count);
}

void RunColumns::fill_banded_probes(const ColumnBlock& probes) const {
  for (Index c = 0; c < probes.width; ++c) {
    std::fill_n(probes[c], span.count, 0.0);
    for (Index i = c; i < span.count; i += probes.width) probes[c][i] = 1;
  }
}

Index RunColumns::find_group_columns(const ResidualRows& rows) {
  place_.resize(equations_.layout.order(), -1);
  probe_of_.resize(entries.num_slots() * ld);
  group_columns_.start.resize(1);
  group_columns_.items.clear();
  group_starts_.assign(1, 0);
  Index most = 0;
  for (Index first = 0, end; first < rows.size; first = end) {
    group_starts_.push_back(end = rows.end_of(first));
    int32_t count = 0;
    for (int slot = 0; slot < entries.num_slots(); ++slot) {
      for (Index i = first; i < end; ++i) {
        const int32_t column = entries.columns(slot)[i];
        if (column >= 0 && place_[column] < 0) {
          place_[column] = count++;
          group_columns_.items.push_back(column);
        }
        probe_of_[slot * ld + i] = column < 0 ? -1 : place_[column];
      }
    }
    group_columns_.close();
    group_columns_.for_each(group_columns_.size() - 1, [&](int32_t column) { place_[column] = -1; });
    most = std::max<Index>(most, count);
  }
  return most;
}

void RunColumns::fill_group_probes(Index first_probe, const ColumnBlock& probes) const {
  for (Index c = 0; c < probes.width; ++c) std::fill_n(probes[c], span.count, 0.0);
  for (int slot = 0; slot < entries.num_slots(); ++slot) {
    for (Index i = 0; i < span.count; ++i) {
      const Index c = probe_of_[slot * ld + i] - first_probe;
      if (c >= 0 && c < probes.width) probes[c][i] += entries.values(slot)[i];
    }
  }
}

}  // namespace lmmcore
