#include "engine/priors.h"

namespace lmmcore {

Priors::Priors(const Layout& layout, BlockMatrix& matrix) : layout_(layout), matrix_(matrix) {
  if (!layout.has_priors()) return;
  for (const Layout::Block& factor : layout.factors) {
    for (int node = 0; node < count_of(factor.first_column); ++node) {
      const auto add = [&](int other, double value) {
        const int row = factor.first_column[other], column = factor.first_column[node];
        for (int u = 0; u < factor.size && row >= column; ++u)
          entries_.push_back({&matrix.at(row + u, column + u), value});
      };
      factor.prior ? factor.prior->precision->for_each(node, add) : add(node, 1.0);
    }
    if (!factor.prior) continue;
    log_det_ += factor.size * factor.prior->log_det;
    cancelled_ += factor.size * (factor.prior->cancelled + std::abs(factor.prior->log_det));
  }
}

bool Priors::factorise(const Context& context, BlockCholesky& cholesky) {
  if (entries_.empty()) return cholesky.factorise(context, matrix_, layout_.num_random);
  // An interrupt may leave J in the matrix, which every evaluation forms anew.
  std::vector<double> saved(entries_.size());
  for (std::size_t e = 0; e < entries_.size(); ++e) {
    saved[e] = *entries_[e].place;
    *entries_[e].place += entries_[e].value;
  }
  const bool is_definite = cholesky.factorise(context, matrix_, 0);
  for (std::size_t e = 0; e < entries_.size(); ++e) *entries_[e].place = saved[e];
  return is_definite;
}

Matrix Priors::times(Matrix rows) const {
  if (entries_.empty()) return rows;
  Matrix product = rows;
  for (const Layout::Block& factor : layout_.factors) {
    const Index count = rows.rows() * factor.size;
    for (int node = 0; factor.prior && count > 0 && node < factor.num_levels; ++node) {
      VectorView own(&product(0, factor.first_column[node]), count);
      own.setZero();
      factor.prior->precision->for_each(node, [&](int other, double value) {
        own += value * VectorView(&rows(0, factor.first_column[other]), count);
      });
    }
  }
  return product;
}

Matrix on_levels(const Layout::Block& factor, Matrix on_nodes) {
  return factor.prior && factor.prior->has_loadings() ? factor.prior->loadings.times(on_nodes) : on_nodes;
}

Matrix level_covariances(const Context& context, const Layout::Block& factor, const BlockMatrix& covariance) {
  const Index k = factor.size;
  if (!factor.prior || !factor.prior->has_loadings()) {
    const BlockPattern& pattern = covariance.pattern();
    Matrix result(k * k, factor.num_levels);
    for (int level = 0; level < factor.num_levels; ++level)
      result.col(level) =
          covariance.diagonal_block(pattern.nodes[pattern.node_of[factor.first_column[level]]]).reshaped();
    return result;
  }
  // Levels with one first node load on one run of nodes.
  const SparseRows& loadings = factor.prior->loadings;
  const Lists by_first = sort_into_lists(factor.num_levels, [&](auto put) {
    for (int level = 0; level < loadings.size(); ++level) {
      if (loadings.length(level) > 0) put(loadings.columns[loadings.start[level]], level);
    }
  });
  Matrix result = Matrix::Zero(k * k, loadings.size());
  for (int first = 0; first < by_first.size(); ++first) {
    const int32_t* levels = by_first.items.data() + by_first.start[first];
    const Index count = by_first.length(first), width = count > 0 ? loadings.length(levels[0]) : 0;
    Matrix own(width, count), block(width, width), product(width, count);
    for (Index j = 0; j < count; ++j)
      own.col(j) = ConstVectorView(&loadings.values[loadings.start[levels[j]]], width);
    for (int entry = 0; entry < k * k && count > 0; ++entry) {
      for (Index b = 0; b < width; ++b) {
        for (Index a = 0; a < width; ++a)
          block(a, b) = covariance(factor.first_column[first + a] + entry % factor.size,
                                   factor.first_column[first + b] + entry / factor.size);
      }
      dense::transpose_times(context, block, own, product.data());
      for (Index j = 0; j < count; ++j) result(entry, levels[j]) = product.col(j).dot(own.col(j));
    }
  }
  return result;
}

}  // namespace lmmcore
