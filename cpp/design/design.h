// A model's matrices, conditioned and reduced to cross-products. It never changes once it is built,
// so threads may share it.
#pragma once

#include "design/blocks.h"
#include "design/products.h"

namespace lmmcore {

class Design {
 public:
  Design(const Context& context, DesignSpec spec);
  Design(const Design&) = delete;

  const DesignSpec& spec() const { return spec_; }
  Index num_rows() const { return spec_.num_rows; }
  Index num_observations() const {
    return spec_.num_original_rows ? spec_.num_original_rows : spec_.num_rows;
  }
  const RootWeights& weights() const { return weights_; }
  const std::vector<Factor>& factors() const { return factors_; }
  const LevelRuns& runs() const { return runs_; }
  const Whitening& fixed() const { return fixed_; }
  const ColumnMap& dense_fixed() const { return dense_fixed_; }
  // By given fixed column: its place among the kept sparse ones, or -1.
  const std::vector<int32_t>& sparse_column() const { return sparse_column_; }
  // A marginal design has blocks, and any other has products.
  const Blocks* blocks() const { return blocks_.get(); }
  const Products& products() const;

 private:
  void reduce(const Context& context, bool may_sample);
  bool fixed_is_conditioned(const Context& context) const;

  DesignSpec spec_;
  RootWeights weights_;
  std::vector<Factor> factors_;
  LevelRuns runs_;
  Whitening fixed_;
  ColumnMap dense_fixed_;
  std::vector<int32_t> sparse_column_;
  std::unique_ptr<Products> products_;
  std::unique_ptr<Blocks> blocks_;
};

}  // namespace lmmcore
