// A span's entries in the columns of the reduced system that are not dense fixed ones: a slot for each
// effect of each factor but the leaf, and then one for each sparse part of the fixed effects. A factor with
// several nodes in a row has as many times the slots as the span's longest row has nodes.
#pragma once

#include "design/design.h"
#include "design/layout.h"
#include "linalg/block_matrix.h"

namespace lmmcore {

class Entries {
 public:
  // Holds spans of up to `ld` rows.
  Entries(const Design& design, const Layout& layout, Index ld);

  void load(const Context& context, const Span& span);
  int num_slots() const { return num_slots_; }
  int num_random_slots() const { return num_slots_ - count_of(design_.spec().fixed.sparse); }
  // An entry that is absent has column -1 and value 0.
  const int32_t* columns(int slot) const { return columns_.data() + slot * ld_; }
  const double* values(int slot) const { return values_.data() + slot * ld_; }

  // sums[column * width + j] += (the slot's entries in that column)'x_j, for `count` rows of x, `ld` apart.
  void add_products(const Context& context, int slot, Index count, const double* x, int width,
                    double* sums) const;
  // Adds weights[i] (null: 1) times the symmetric products of the entries of rows i and i - lag.
  void add_squares(const Context& context, Index count, Index lag, const double* weights,
                   BlockMatrix& matrix) const;

 private:
  // Each returns the number of slots that it filled, from `num_slots_` on.
  int load_single(const Context& context, const Span& span, int f);
  int load_several(const Context& context, const Span& span, int f);
  void add_many_squares(const Context& context, Index count, Index lag, const double* weights,
                        BlockMatrix& matrix) const;

  const Design& design_;
  const Layout& layout_;
  Index ld_;
  int num_slots_ = 0;
  Buffer<int32_t> columns_;
  Buffer<double> values_, scratch_;
  std::vector<int32_t> given_entries_;  // the span's, of one factor
  Buffer<double> given_values_;
};

}  // namespace lmmcore
