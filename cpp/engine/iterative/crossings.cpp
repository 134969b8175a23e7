#include "engine/iterative/crossings.h"

#include <optional>
#include <utility>

#include "linalg/reduce.h"

namespace lmmcore::iterative {
namespace {

// Each effect of the border is one more right-hand side in every evaluation.
constexpr Index kMostBorderEffects = 64;
// A factor whose levels are unions of an iterated one's gives S a small eigenvalue for each, and its traces
// then take thousands of probes. So it is worth a wider border, within this many numbers for a panel of that
// width.
constexpr Index kMostNestedEffects = 1024, kMostPanelNumbers = 50'000'000;
// The ways are kept if there are at most so many for each link. Going through the leaf reads every link
// twice, and writes a panel of the leaf's size.
constexpr double kMostWaysPerLink = 3;

// A span's entries in some columns: each slot has at most one a row.
class Slots {
 public:
  Slots(const Context& context, const Design& design, int count, int num_scratch)
      : context_(context),
        design_(design),
        columns_(count * kSpanRows),
        values_(count * kSpanRows),
        scratch_(num_scratch * kSpanRows) {}

  void clear(const Span& span) {
    span_ = span;
    count_ = 0;
  }
  void add_factor(const Factor& factor, Index first) {
    const int k = factor.size();
    factor.conditioned.apply(context_, span_, design_.weights(), values(count_), kSpanRows, scratch_.data());
    const int32_t* codes = factor.codes + span_.first;
    for (int u = 0; u < k; ++u) {
      Index* own = columns(count_++);
      for (Index i = 0; i < span_.count; ++i) own[i] = first + Index{codes[i]} * k + u;
    }
  }
  // An absent entry is a zero in the first column.
  void add_sparse_fixed(Index first) {
    for (const Indicators& part : design_.spec().fixed.sparse) {
      if (design_.fixed().num_sparse == 0) return;
      std::fill_n(columns(count_), span_.count, first);
      std::fill_n(values(count_), span_.count, 0.0);
      for_each_entry(part, span_, [&](Index i, int given, double value) {
        const int place = design_.sparse_column()[given];
        if (place < 0) return;
        columns(count_)[i] = first + place;
        values(count_)[i] = value * design_.fixed().map(given, place);
      });
      design_.weights().apply(span_, values(count_++), kSpanRows, 1, scratch_.data());
    }
  }

  int count() const { return count_; }
  Index* columns(int slot) { return &columns_[slot * kSpanRows]; }
  double* values(int slot) { return &values_[slot * kSpanRows]; }

  // out[(column - first) * step] += the column's product with x.
  void add_products(const double* x, double* out, Index step, Index first = 0) {
    for (int slot = 0; slot < count_; ++slot) {
      const Index* column = columns(slot);
      const double* value = values(slot);
      for (Index i = 0; i < span_.count; ++i) out[(column[i] - first) * step] += value[i] * x[i];
    }
  }

 private:
  const Context& context_;
  const Design& design_;
  Buffer<Index> columns_;
  Buffer<double> values_, scratch_;
  Span span_{};
  int count_ = 0;
};

// One pass over the rows, for the products of some columns. Task f has the effects of factor f, and the last
// has X, so that no two write to one place.
class Pass {
 public:
  Pass(const Context& context, const Design& design, const Arrangement& arrangement, int task)
      : context_(context),
        design_(design),
        arrangement_(arrangement),
        task_(task),
        own_(context, design, num_slots(), num_scratch()),
        dense_(kSpanRows * (design.dense_fixed().width() + num_scratch())) {}

  static int num_tasks(const Design& design) { return count_of(design.factors()) + 1; }

  void add_border(Panel& products, double* gram) {
    Slots border(context_, design_, num_slots(), num_scratch());
    const Index width = products.width(), first_dense = arrangement_.num_border - num_dense();
    double* dense_columns = products.at(arrangement_.first_border + first_dense);
    for_each_span([&](const Span& span) {
      load_dense(span);
      border.clear(span);
      for (const int f : arrangement_.bordering)
        border.add_factor(design_.factors()[f], arrangement_.places[f].first - arrangement_.first_border);
      border.add_sparse_fixed(arrangement_.num_border_effects);
      for (Index j = 0; j < num_dense(); ++j)
        own_.add_products(&dense_[j * kSpanRows], products.at(0) + first_dense + j, width);
      for (int slot = 0; slot < own_.count(); ++slot) {
        const Index* column = own_.columns(slot);
        const double* value = own_.values(slot);
        for (int other = 0; other < border.count(); ++other) {
          const Index* lane = border.columns(other);
          const double* x = border.values(other);
          for (Index i = 0; i < span.count; ++i) products.at(column[i])[lane[i]] += value[i] * x[i];
        }
      }
      if (is_fixed()) {
        context_.kernels->cross({span.count, dense_.data(), kSpanRows, num_dense(), dense_.data(), kSpanRows,
                                 num_dense(), dense_columns + first_dense, width, false});
        return;
      }
      const int k = own_.count();
      for (int v = 0; v < k; ++v) own_.add_products(own_.values(v), gram + v, k, first());
    });
  }

  void add_response(const double* residuals, Panel& products) {
    const Index lane = arrangement_.num_border;
    Vector dense = Vector::Zero(num_dense() + 1);
    for_each_span([&](const Span& span) {
      const double* y = residuals + span.first;
      own_.add_products(y, products.at(0) + lane, products.width());
      if (!is_fixed()) return;
      load_dense(span);
      std::copy_n(y, span.count, &dense_[num_dense() * kSpanRows]);
      context_.kernels->cross({span.count, dense_.data(), kSpanRows, dense.size(),
                               &dense_[num_dense() * kSpanRows], kSpanRows, 1, dense.data(), dense.size(),
                               false});
    });
    if (is_fixed()) products.columns(products.count() - dense.size(), dense.size()).row(lane) = dense;
  }

 private:
  bool is_fixed() const { return task_ == count_of(design_.factors()); }
  Index first() const { return arrangement_.places[task_].first; }
  Index num_dense() const { return design_.dense_fixed().width(); }
  int num_slots() const {
    int count = count_of(design_.spec().fixed.sparse);
    for (const Factor& factor : design_.factors()) count += factor.size();
    return count;
  }
  int num_scratch() const {
    int count = design_.dense_fixed().scratch_columns();
    for (const Factor& factor : design_.factors())
      count = std::max(count, factor.conditioned.scratch_columns());
    return count;
  }
  void load_dense(const Span& span) {
    design_.dense_fixed().apply(context_, span, design_.weights(), dense_.data(), kSpanRows,
                                &dense_[num_dense() * kSpanRows]);
  }
  template <class Body>
  void for_each_span(Body body) {
    if (!is_fixed() && !design_.factors()[task_].codes) return;
    for (Index row = 0; row < design_.num_rows(); row += kSpanRows) {
      const Span span{row, std::min(kSpanRows, design_.num_rows() - row)};
      own_.clear(span);
      if (is_fixed()) {
        own_.add_sparse_fixed(arrangement_.num_effects());
      } else {
        own_.add_factor(design_.factors()[task_], first());
      }
      body(span);
    }
  }

  const Context& context_;
  const Design& design_;
  const Arrangement& arrangement_;
  int task_;
  Slots own_;
  Buffer<double> dense_;
};

template <class Body>
void for_each_pass(const Context& context, const Design& design, const Arrangement& arrangement, Body body) {
  const int count = Pass::num_tasks(design);
  for_each_item(context, count, 8.0 * count * design.num_rows(), [&](Index task, int) {
    Pass pass(context, design, arrangement, static_cast<int>(task));
    body(pass, static_cast<int>(task));
  });
}

// The passes fill the border's own products on and below the diagonal.
void mirror_border(const Arrangement& arrangement, Panel& products) {
  MatrixView own = products.columns(arrangement.first_border, arrangement.num_border + 1);
  for (Index j = 0; j < own.cols(); ++j) {
    for (Index i = j + 1; i < own.cols(); ++i) own(j, i) = own(i, j);
  }
}

double count_ways(const std::vector<Neighbours>& neighbours) {
  double count = 0;
  for (std::size_t leaf = 0; leaf < neighbours[0].of_leaf.begin.size(); ++leaf) {
    double links = 0;
    for (const Neighbours& each : neighbours)
      links += static_cast<double>(each.of_leaf.end[leaf] - each.of_leaf.begin[leaf]);
    count += links * (links - 1);
  }
  return count;
}

BlockLinks find_ways(const BlockLinks& from, const BlockLinks& to, bool is_same, double most) {
  BlockLinks ways(count_of(from.begin), from.block_rows, to.block_columns, 0);
  ways.column = Buffer<int32_t>(static_cast<Index>(most));
  int64_t next = 0;
  for (int level = 0; level < count_of(from.begin); ++level) {
    ways.begin[level] = next;
    for_each_way(from, to, is_same, level,
                 [&](int64_t, int32_t, int64_t other) { ways.column[next++] = to.column[other]; });
    ways.end[level] = next;
  }
  return ways;
}

double num_numbers(const BlockLinks& links) { return links.num_blocks() * links.block_size(); }

bool is_nested(const Design& design, const Factor& inner, const Factor& outer) {
  if (!inner.is_plain() || !outer.is_plain() || design.spec().part != Part::whole) return false;
  std::vector<int32_t> outer_of(inner.num_levels, -1);
  for (Index row = 0; row < design.num_rows(); ++row) {
    int32_t& known = outer_of[inner.codes[row]];
    if (known >= 0 && known != outer.codes[row]) return false;
    known = outer.codes[row];
  }
  return true;
}

// The factors come in the order of their sizes, and those from this one on form the border.
int first_bordering(const Design& design) {
  const std::vector<Factor>& factors = design.factors();
  Index num_effects = 0, width = 0;
  for (const Factor& factor : factors) num_effects += Index{factor.num_levels} * factor.size();
  int first = count_of(factors);
  for (int f = first - 1; f > 0; --f) {
    width += Index{factors[f].num_levels} * factors[f].size();
    const auto is_inner = [&](const Factor& other) { return is_nested(design, other, factors[f]); };
    const bool has_room = width <= kMostNestedEffects && width * num_effects <= kMostPanelNumbers;
    if (width <= kMostBorderEffects || (has_room && std::any_of(&factors[1], &factors[f], is_inner)))
      first = f;
  }
  return first;
}

}  // namespace

Arrangement::Arrangement(const Design& design) {
  const std::vector<Factor>& factors = design.factors();
  for (const Factor& factor : factors) {
    places.push_back({places.empty() ? Role::leaf : Role::iterated, factor.size(), factor.num_levels, 0});
    widest = std::max(widest, factor.size());
  }
  for (int f = first_bordering(design); f < count_of(places); ++f) {
    places[f].role = Role::border;
    num_border_effects += places[f].count();
  }
  num_border = num_border_effects + design.fixed().rank();
  Index next = 0;
  for (const Role role : {Role::iterated, Role::leaf, Role::border}) {
    if (role == Role::leaf) num_iterated = next;
    if (role == Role::border) first_border = next;
    for (int f = 0; f < count_of(places); ++f) {
      Place& place = places[f];
      if (place.role != role) continue;
      place.first = std::exchange(next, next + place.count());
      if (role != Role::leaf) (role == Role::iterated ? iterated : bordering).push_back(f);
      for (Index level = 0; level < place.num_levels; level += Chunk::kMostLevels) {
        const Chunk chunk{f, place.size, level, std::min<Index>(Chunk::kMostLevels, place.num_levels - level),
                          place.first + level * place.size};
        all_chunks.push_back(chunk);
        if (role != Role::border) (role == Role::leaf ? leaf_chunks : iterated_chunks).push_back(chunk);
      }
    }
  }
}

Crossings::Crossings(const Context& context, const Design& design, const Arrangement& arrangement)
    : neighbours(arrangement.iterated.size()),
      border(Panel::zeros(arrangement.num_border + 1, arrangement.num_columns())) {
  const std::vector<Factor>& factors = design.factors();
  for (const Place& place : arrangement.places) grams.emplace_back(place.count() * place.size, 0.0);
  for_each_pass(context, design, arrangement, [&](Pass& pass, int task) {
    pass.add_border(border, task < count_of(grams) ? grams[task].data() : nullptr);
  });
  mirror_border(arrangement, border);

  const int count = count_of(neighbours);
  if (count == 0) return;
  const auto iterated = [&](int i) -> const Factor& { return factors[arrangement.iterated[i]]; };
  std::optional<LevelRuns> runs(std::in_place, design.num_rows(), factors[0].codes, factors[0].num_levels);
  double num_links = 0;
  for (int i = 0; i < count; ++i) {
    neighbours[i].of_leaf = link(context, design, factors[0], *runs, iterated(i));
    neighbours[i].direct.resize(count);
    num_links += neighbours[i].of_leaf.num_blocks();
    num_link_numbers += num_numbers(neighbours[i].of_leaf);
  }
  for (int i = 0; i < count; ++i) {
    runs.reset();
    neighbours[i].to_leaf = transposed(context, neighbours[i].of_leaf, iterated(i).num_levels);
    for (int j = i + 1; j < count; ++j) {
      if (!runs) runs.emplace(design.num_rows(), iterated(i).codes, iterated(i).num_levels);
      neighbours[i].direct[j] = link(context, design, iterated(i), *runs, iterated(j));
      neighbours[j].direct[i] = transposed(context, neighbours[i].direct[j], iterated(j).num_levels);
      num_applied_numbers += 2 * num_numbers(neighbours[i].direct[j]);
    }
  }
  const double num_ways = count_ways(neighbours);
  if (num_ways > kMostWaysPerLink * num_links) {
    num_applied_numbers += 2 * num_link_numbers;
    return;
  }
  for (int i = 0; i < count; ++i) {
    for (int j = 0; j < count; ++j) {
      neighbours[i].ways.push_back(find_ways(neighbours[i].to_leaf, neighbours[j].of_leaf, i == j, num_ways));
      num_applied_numbers += num_numbers(neighbours[i].ways[j]);
    }
  }
}

Panel with_response(const Context& context, const Design& design, const Arrangement& arrangement,
                    const Panel& border, const double* residuals) {
  Panel products = border.copy();
  for_each_pass(context, design, arrangement,
                [&](Pass& pass, int) { pass.add_response(residuals, products); });
  mirror_border(arrangement, products);
  return products;
}

}  // namespace lmmcore::iterative
