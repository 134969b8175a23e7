#include "design/entries.h"

namespace lmmcore {

Entries::Entries(const Design& design, const Layout& layout, Index ld)
    : design_(design), layout_(layout), ld_(ld), columns_(ld * layout.num_slots), values_(columns_.size()) {
  int widest = 1;
  for (const Factor& factor : design.factors())
    widest = std::max(widest, factor.conditioned.scratch_columns());
  scratch_ = Buffer<double>(ld * widest);
}

void Entries::add_products(const Context& context, int slot, Index count, const double* x, int width,
                           double* sums) const {
  const int32_t* column = columns(slot);
  const double* value = values(slot);
  for (Index first = 0, end = 1; first < count; first = end++) {
    while (end < count && column[end] == column[first]) ++end;
    if (column[first] < 0) continue;
    double* own = sums + Index{column[first]} * width;
    if (end - first >= kMaxLanes) {
      context.kernels->cross({end - first, x + first, ld_, width, value + first, ld_, 1, own, width, false});
      continue;
    }
    for (Index i = first; i < end; ++i) {
      for (int j = 0; j < width; ++j) own[j] += value[i] * x[j * ld_ + i];
    }
  }
}

// Neighbouring rows often share their columns. Those of a product of zero need not be in the pattern.
void Entries::add_squares(const Context& context, Index count, Index lag, const double* weights,
                          BlockMatrix& matrix) const {
  constexpr int kManySlots = 12;
  const int slots = num_slots_;
  if (slots > kManySlots) return add_many_squares(context, count, lag, weights, matrix);
  for (int a = 0; a < slots; ++a) {
    for (int b = 0; b < (lag == 0 ? a + 1 : slots); ++b) {
      const int32_t *left = columns(a) + lag, *right = columns(b);
      const double *u = values(a) + lag, *v = values(b);
      double sum = 0;
      for (Index i = 0; i < count - lag; ++i) {
        sum += weights ? weights[i + lag] * u[i] * v[i] : u[i] * v[i];
        if (i + 1 < count - lag && left[i + 1] == left[i] && right[i + 1] == right[i]) continue;
        const auto [column, row] = std::minmax(left[i], right[i]);
        if (column >= 0 && sum != 0)
          matrix.at(row, column) += (a != b || lag > 0) && row == column ? 2 * sum : sum;
        sum = 0;
      }
    }
  }
}

// Slots with one column in all rows are a dense matrix. The others are taken row by row, as most may be
// absent.
void Entries::add_many_squares(const Context& context, Index count, Index lag, const double* weights,
                               BlockMatrix& matrix) const {
  const Index rows = count - lag;
  if (rows <= 0) return;
  const auto add = [&](int32_t a, int32_t b, bool is_square, double product) {
    if (product != 0)
      matrix.at(std::max(a, b), std::min(a, b)) += !is_square && a == b ? 2 * product : product;
  };
  std::vector<int> whole, ragged;
  for (int slot = 0; slot < num_slots_; ++slot) {
    const int32_t* own = columns(slot);
    (own[0] >= 0 && std::equal(own + 1, own + count, own) ? whole : ragged).push_back(slot);
  }
  const Index width = count_of(whole);
  Matrix left(rows, width), right(rows, width), products(width, width);
  for (Index j = 0; j < width; ++j) {
    left.col(j) = ConstVectorView(values(whole[j]) + lag, rows);
    if (weights) left.col(j).array() *= ConstVectorView(weights + lag, rows).array();
    right.col(j) = ConstVectorView(values(whole[j]), rows);
  }
  if (width > 0) dense::transpose_times(context, left, right, products.data());
  for (Index b = 0; b < width; ++b) {
    for (Index a = lag == 0 ? b : 0; a < width; ++a)
      add(columns(whole[a])[0], columns(whole[b])[0], a == b && lag == 0, products(a, b));
  }

  std::vector<int> later, earlier;
  const auto find_present = [&](Index i, std::vector<int>& slots) {
    slots.clear();
    std::ranges::copy_if(ragged, std::back_inserter(slots), [&](int slot) { return columns(slot)[i] >= 0; });
  };
  for (Index i = lag; i < count && !ragged.empty(); ++i) {
    const double weight = weights ? weights[i] : 1;
    const auto add_pair = [&](int a, int b) {
      add(columns(a)[i], columns(b)[i - lag], a == b && lag == 0, weight * values(a)[i] * values(b)[i - lag]);
    };
    find_present(i, later);
    find_present(i - lag, earlier);
    for (const int a : later) {
      for (const int b : earlier) {
        if (lag > 0 || b <= a) add_pair(a, b);
      }
      for (const int b : whole) add_pair(a, b);
    }
    for (Index j = 0; lag > 0 && j < count_of(earlier); ++j) {
      for (const int a : whole) add_pair(a, earlier[j]);
    }
  }
}

int Entries::load_single(const Context& context, const Span& span, int f) {
  const Factor& factor = design_.factors()[f];
  const int32_t* first_column = layout_.factors[f].first_column.data();
  int32_t* columns = columns_.data() + num_slots_ * ld_;
  span.load(factor.codes, columns);
  for (Index i = 0; i < span.count; ++i) columns[i] = first_column[columns[i]];
  for (int u = 1; u < factor.size(); ++u) {
    for (Index i = 0; i < span.count; ++i) columns[u * ld_ + i] = columns[i] + u;
  }
  factor.conditioned.apply(context, span, design_.weights(), values_.data() + num_slots_ * ld_, ld_,
                           scratch_.data());
  return factor.size();
}

int Entries::load_several(const Context& context, const Span& span, int f) {
  const Factor& factor = design_.factors()[f];
  const Layout::Block& block = layout_.factors[f];
  given_entries_.clear();
  for (Index i = 0; i < span.count; ++i) {
    for (const Index entry : entries_of(factor.starts, span.row(i)))
      given_entries_.push_back(static_cast<int32_t>(entry));
  }
  if (given_entries_.empty()) return 0;
  const int k = factor.size();
  const Index count = count_of(given_entries_), ld = round_up(count, kMaxLanes) + kMaxLanes;
  double* z = given_values_.reserve(ld * (k + factor.conditioned.scratch_columns()));
  factor.conditioned.apply(context, {0, count, given_entries_.data()}, RootWeights(context, 0, nullptr), z,
                           ld, z + k * ld);

  int32_t* columns = columns_.data() + num_slots_ * ld_;
  double* values = values_.data() + num_slots_ * ld_;
  int num_filled = 0;
  for (Index i = 0; i < span.count; ++i) {
    const double weight = design_.weights()[span.row(i)];
    int slot = 0;
    for (const Index entry : entries_of(factor.starts, span.row(i))) {
      block.for_each_node(factor.codes[entry], [&](int node, double loading) {
        for (int u = 0; u < k; ++u, ++slot) {
          if (slot == num_filled) {
            std::fill_n(columns + slot * ld_, span.count, -1);
            std::fill_n(values + num_filled++ * ld_, span.count, 0.0);
          }
          columns[slot * ld_ + i] = block.first_column[node] + u;
          values[slot * ld_ + i] = weight * loading * z[u * ld];
        }
      });
      ++z;
    }
  }
  return num_filled;
}

void Entries::load(const Context& context, const Span& span) {
  num_slots_ = 0;
  for (int f = 1; f < count_of(design_.factors()); ++f) {
    const LevelPrior* prior = layout_.factors[f].prior.get();
    const bool has_several = design_.factors()[f].starts || (prior && prior->has_loadings());
    num_slots_ += has_several ? load_several(context, span, f) : load_single(context, span, f);
  }
  int32_t* columns = columns_.data() + num_slots_ * ld_;
  double* values = values_.data() + num_slots_ * ld_;
  num_slots_ += count_of(design_.spec().fixed.sparse);
  for (const Indicators& part : design_.spec().fixed.sparse) {
    std::fill_n(columns, span.count, -1);
    std::fill_n(values, span.count, 0.0);
    for_each_entry(part, span, [&](Index i, int given, double value) {
      const int place = design_.sparse_column()[given];
      if (place < 0) return;
      columns[i] = layout_.num_random + place;
      values[i] = value * design_.fixed().map(given, place);
    });
    design_.weights().apply(span, values, ld_, 1, scratch_.data());
    columns += ld_;
    values += ld_;
  }
}

}  // namespace lmmcore
