// F_ab = tr(T E_a T E_b), from dense blocks of T.
//
// For blocks T_IJ between the levels of two factors, F_ab = sum_IJ tr(T_IJ E_b T_IJ' E_a), which is
// vec(E_a)' M vec(E_b) with M[(u, u'), (v, v')] = sum_IJ T_IJ[u, v] T_IJ[u', v'].
// With Y = Z1'V1^-1 W Lambda, the leaf has T = blockdiag(A) - Y Sigma Y', and Y Sigma towards the others.
#include <cmath>

#include "engine/henderson.h"

namespace lmmcore {
namespace {

constexpr Index kChunkNumbers = 1 << 17;

// Rows or columns of a matrix in blocks of k: effect u of block i is at first(i) + u * step.
struct Tiling {
  Index k, count, step, distance;
  const int32_t* firsts = nullptr;
  Index first(Index i) const { return firsts ? firsts[i] : i * distance; }
};

// From sums of products by [(u, v), (u', v')] to M.
Matrix regroup(const Matrix& sums, Index left, Index right) {
  Matrix result(left * left, right * right);
  for (Index v2 = 0; v2 < right; ++v2) {
    for (Index v = 0; v < right; ++v) {
      result.col(v2 * right + v).reshaped(left, left) = sums.block(v * left, v2 * left, left, left);
    }
  }
  return result;
}

// The sums of products of the blocks' entries, by [(u, v), (u', v')].
Matrix block_products(const Context& context, const Matrix& matrix, const Tiling& rows,
                      const Tiling& columns) {
  const Index size = rows.k * columns.k;
  const Index group = std::max<Index>(1, std::min(columns.count, 256 / std::max<Index>(1, rows.count)));
  const Index ld = group * rows.count + kMaxLanes;
  PerWorker<double> buffers(context, ld * size);
  const double work = static_cast<double>(rows.count) * columns.count * size * (size / 2 + 8);
  Matrix sums = sum_over(context, (columns.count + group - 1) / group, work, size * size,
                         [&](Index item, int worker, double* sum) {
                           double* entries = buffers[worker];
                           const Index count = std::min(group, columns.count - item * group);
                           for (Index entry = 0; entry < size; ++entry) {
                             for (Index j = 0; j < count; ++j) {
                               const double* from =
                                   &matrix(entry % rows.k * rows.step,
                                           columns.first(item * group + j) + entry / rows.k * columns.step);
                               double* to = entries + entry * ld + j * rows.count;
                               if (!rows.firsts && rows.distance == 1) {
                                 std::copy_n(from, rows.count, to);
                               } else {
                                 for (Index i = 0; i < rows.count; ++i) to[i] = from[rows.first(i)];
                               }
                             }
                           }
                           context.kernels->cross(
                               {count * rows.count, entries, ld, size, entries, ld, size, sum, size, true});
                         })
                    .reshaped(size, size);
  dense::mirror_lower(sums);
  return sums;
}

Tiling tiling_of(const Layout::Block& factor) {
  return {factor.size, factor.num_levels, 1, 0, factor.first_column.data()};
}

// The leaf's sum over pairs of levels needs Y Y' or, by Kronecker's rule, Y'Y: whichever is less work.
double work_by_pairs(double k, double levels, double order) {
  return levels * k > 2048 ? kInfinity : levels * levels * k * k * (order + k * k / 2 + 8);
}
double work_by_columns(double k, double levels, double order) {
  return k * order > 4096 ? kInfinity : order * order * k * k * (levels / 2 + k * k / 2 + 8);
}

}  // namespace

Matrix Henderson::products_from(const Matrix& block_squares, const Matrix& row_directions,
                                const Matrix& column_directions) {
  const auto side = [](const Matrix& directions) { return std::lround(std::sqrt(directions.rows())); };
  return row_directions.transpose() * regroup(block_squares, side(row_directions), side(column_directions)) *
         column_directions;
}

bool Henderson::is_in_tail(int factor) const {
  const std::vector<int32_t>& columns = layout_.factors[factor].first_column;
  return std::all_of(columns.begin(), columns.end(),
                     [&](int column) { return column >= layout_.pattern.tail; });
}

// From the blocks of T that the selected inverse holds anyway. The leaf's part is left zero.
Matrix Henderson::rough_products(const Directions& scaled, const Matrix& diagonal_blocks) const {
  std::vector<Index> first{0};
  for (const Matrix& directions : scaled) first.push_back(first.back() + directions.cols());
  Matrix lower = Matrix::Zero(first.back(), first.back());
  for (int f = 1; f < count_of(scaled); ++f) {
    const Layout::Block& factor = layout_.factors[f];
    const Index k = factor.size, count = scaled[f].cols();
    Matrix entries(factor.num_levels, k * k), squares(k * k, k * k);
    for (int level = 0; level < factor.num_levels; ++level) {
      for (Index entry = 0; entry < k * k; ++entry)
        entries(level, entry) = diagonal_blocks(entry % k, factor.first_column[level] + entry / k);
    }
    dense::transpose_times(context_, entries, entries, squares.data());
    lower.block(first[f], first[f], count, count) = products_from(squares, scaled[f], scaled[f]) / 2;
    for (int g = 1; g < count_of(scaled); ++g) {
      if (!is_in_tail(f) || !is_in_tail(g)) continue;
      squares = tail_block_squares(context_, inverse_, {factor.size, f}, {layout_.factors[g].size, g});
      lower.block(first[f], first[g], count, scaled[g].cols()) +=
          products_from(squares, scaled[f], scaled[g]);
    }
  }
  return lower + lower.transpose();
}

double Henderson::dense_products_work(const Layout& layout) {
  if (layout.has_priors()) return kInfinity;  // E Sigma is then not symmetric
  const double k = layout.leaf_size(), levels = static_cast<double>(layout.stride()), order = layout.order();
  double total = std::min(work_by_pairs(k, levels, order), work_by_columns(k, levels, order));
  total += levels * k * order * ((layout.num_random > 0 ? order : order / 2) + 8 * k + 16);
  if (layout.pattern.tail > 0) total += order * order * order;
  for (const Layout::Block& a : layout.factors) {
    if (a.size > 32) return kInfinity;
    for (const Layout::Block& b : layout.factors) {
      const double size = a.size * b.size;
      if (&b > &layout.factors[0] && &b >= &a)
        total += static_cast<double>(a.num_levels) * b.num_levels * size * (size / 2 + 8);
    }
  }
  return total;
}

Matrix Henderson::dense_products(const Directions& scaled, const Matrix& inverse) {
  const int num_factors = count_of(layout_.factors);
  const Index k = layout_.leaf_size(), stride = layout_.stride(), order = layout_.order();
  const auto size = [](Index count) { return static_cast<double>(count); };
  const bool by_pairs =
      work_by_pairs(size(k), size(stride), size(order)) < work_by_columns(size(k), size(stride), size(order));
  const Index chunk =
      by_pairs ? stride : round_up(std::max<Index>(kChunkNumbers / (k * (order + k)), 256), kMaxLanes);

  // By factor: the sums of products for its blocks with the leaf.
  std::vector<Matrix> with_leaf;
  for (const Layout::Block& factor : layout_.factors)
    with_leaf.push_back(Matrix::Zero(k * factor.size, k * factor.size));
  Matrix y, own, part, by_columns = Matrix::Zero(by_pairs ? 0 : k * order, by_pairs ? 0 : k * order);
  for (Index first = 0; first < stride; first += chunk) {
    context_.poll();
    const Index count = std::min(chunk, stride - first);
    const Tiling levels{k, count, count, 1};
    leaf_.dense_rows(first, count, y, own);
    scale_columns(y, lambda_);
    cholesky_.forward(context_, y, limit());
    if (by_pairs) {
      part.resize(y.rows(), y.rows());
      dense::times_transpose(context_, y, y, part.data());
      for (Index entry = 0; entry < k * k; ++entry) {
        part.block(entry % k * count, entry / k * count, count, count).diagonal() -= own.col(entry);
      }
      with_leaf[0] = block_products(context_, part, levels, levels);
    } else {
      const ConstMatrixView by_level(y.data(), count, k * order);
      part.resize(k * order, k * order);
      dense::transpose_times(context_, by_level, by_level, part.data());
      by_columns += part;
      // With H a level's own block of Y Y': (A - H)(A - H) - H H = A (A - 2 H), made symmetric.
      Matrix rest = own;
      for (Index j = 0; j < limit(); ++j) {
        for (Index entry = 0; entry < k * k; ++entry) {
          rest.col(entry) -=
              2 * by_level.col(j * k + entry % k).cwiseProduct(by_level.col(j * k + entry / k));
        }
      }
      part.resize(k * k, k * k);
      dense::transpose_times(context_, own, rest, part.data());
      with_leaf[0] += (part + part.transpose()) / 2;
    }
    if (num_factors > 1) cholesky_.backward(context_, y, limit());
    for (int f = 1; f < num_factors; ++f)
      with_leaf[f] += block_products(context_, y, levels, tiling_of(layout_.factors[f]));
  }

  // Off its diagonal blocks E Sigma is -Sigma. The sign does not matter, as entries come in pairs.
  Matrix others = inverse;
  if (num_factors > 1) {
    const Matrix dense = scaled_.to_dense();
    for (const auto& node : layout_.pattern.nodes) {
      others.block(node.first, node.first, node.size, node.size) =
          dense.middleCols(node.first, node.size)
              .transpose()
              .lazyProduct(inverse.middleCols(node.first, node.size));
    }
  }

  std::vector<Index> first(num_factors + 1, 0);
  for (int f = 0; f < num_factors; ++f) first[f + 1] = first[f] + scaled[f].cols();
  Matrix products(first.back(), first.back());
  for (int f = 0; f < num_factors; ++f) {
    for (int g = f; g < num_factors; ++g) {
      const Layout::Block &a = layout_.factors[f], &b = layout_.factors[g];
      Matrix m = regroup(f == 0 ? with_leaf[g] : block_products(context_, others, tiling_of(a), tiling_of(b)),
                         a.size, b.size);
      if (g == 0 && !by_pairs) m += block_products(context_, by_columns, {k, order, 1, k}, {k, order, 1, k});
      products.block(first[g], first[f], scaled[g].cols(), scaled[f].cols()) =
          scaled[g].transpose() * m.transpose() * scaled[f];
    }
  }
  dense::mirror_lower(products);
  return products;
}

}  // namespace lmmcore
