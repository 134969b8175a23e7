#include "engine/residual/posterior.h"

#include <Eigen/Cholesky>

namespace lmmcore {
namespace {

// Calls body with the leaf's number of effects as a constant, or with Eigen::Dynamic.
template <class Body>
void with_leaf_size(int k, Body body) {
  if (k == 1) return body(std::integral_constant<int, 1>());
  if (k == 2) return body(std::integral_constant<int, 2>());
  body(std::integral_constant<int, Eigen::Dynamic>());
}

// out[i] += the sum of z_u[i] effects[u], for the rows of a level.
template <int K>
void add_effects(const ColumnBlock& z, Index first, Index end, const double* effects, double* out) {
  const Index k = K == Eigen::Dynamic ? z.width : K;
  for (Index u = 0; u < k; ++u) {
    const double *column = z[u], effect = effects[u];
    for (Index i = first; i < end; ++i) out[i] += column[i] * effect;
  }
}

}  // namespace

RunPosterior::RunPosterior(const Context& context, const Design& design, const ResidualEquations& equations,
                           const Products& products, const PilotedResponse& y, const Matrix& root)
    : context_(context),
      equations_(equations),
      layout_(equations.layout),
      products_(products),
      root_(root),
      columns_(context, design, equations, y),
      place_(layout_.order()) {}

void RunPosterior::load(int run) {
  columns_.load(run);
  level_start_ = equations_.runs.level_start() + columns_.first_level;
  num_levels_ = equations_.has_leaf ? columns_.num_levels : 0;
  with_leaf_size(columns_.k, [&](auto size) { eliminate<size()>(); });
}

// With Z = QR after whitening, S = root (I + root'R'R root)^-1 root' and M = S R'Q'W.
template <int K>
void RunPosterior::eliminate() {
  using Square = Eigen::Matrix<double, K, K>;
  using Effects = Eigen::Matrix<double, K, 1>;
  const Index k = K == Eigen::Dynamic ? columns_.k : K, stride = layout_.stride(),
              num_sparse = layout_.num_border - columns_.p;
  const ColumnBlock all = columns_.dense();
  const Square root = root_;
  Square r = Square::Zero(k, k), half = r, gain = r;
  Effects given(k), moved(k);
  Eigen::LLT<Square> factor(k);
  shrinks_.reserve(num_levels_ * k * k);
  grams_.reserve(num_levels_ * k * k);
  touched_.start.resize(1);
  touched_.items.clear();
  moved_.clear();
  for (Index own = 0; own < num_levels_; ++own) {
    const Index level = columns_.first_level + own;
    for (Index v = 0; v < k; ++v) {
      for (Index u = 0; u <= v; ++u) r(u, v) = products_.root[(v * k + u) * stride + level];
    }
    half = r.lazyProduct(root);
    gain = half.transpose().lazyProduct(half);
    gain.diagonal().array() += 1;
    half = root.transpose();
    factor.compute(gain);
    for (Index v = 0; v < k; ++v) factor.matrixL().solveInPlace(half.col(v));
    Eigen::Map<Square> shrink(&shrinks_[own * k * k], k, k);
    shrink = half.transpose().lazyProduct(half);
    Eigen::Map<Square>(&grams_[own * k * k], k, k) = r.transpose().lazyProduct(r);
    gain = shrink.lazyProduct(r.transpose());

    const auto move = [&](const double* values, Index step) {
      for (Index u = 0; u < k; ++u) given[u] = values[u * step];
      moved = gain.lazyProduct(given);
    };
    const auto keep = [&](Index column) {
      touched_.items.push_back(static_cast<int32_t>(column));
      for (Index u = 0; u < k; ++u) moved_.push_back(moved[u]);
    };
    if (layout_.first_border() > 0) {
      for (int64_t e = layout_.level_start[level]; e < layout_.level_start[level + 1]; ++e) {
        move(&products_.links[e * k], 1);
        keep(layout_.link_column[e]);
      }
    }
    // The spare column after the border is that of y.
    for (Index j = 0; j <= layout_.num_border; ++j) {
      move(&products_.border[j * k * stride + level], stride);
      if (j >= num_sparse) {
        moved = -moved;
        add_effects<K>(all.part(0, k), first_row(own), first_row(own + 1), moved.data(),
                       all[k + j - num_sparse]);
      } else {
        keep(layout_.first_border() + j);
      }
    }
    touched_.close();
  }
}

void RunPosterior::add_sparse_effects(const double* coefficients, double* out) const {
  for (int slot = 0; slot < columns_.entries.num_slots(); ++slot) {
    const int32_t* columns = columns_.entries.columns(slot);
    const double* values = columns_.entries.values(slot);
    for (Index i = 0; i < span().count; ++i) out[i] += values[i] * coefficients[std::max(columns[i], 0)];
  }
}

void RunPosterior::add_leaf_effects(const double* effects, double* out) {
  const ColumnBlock z = columns_.dense().part(0, columns_.k);
  with_leaf_size(columns_.k, [&](auto size) {
    for (Index level = 0; level < num_levels_; ++level)
      add_effects<size()>(z, first_row(level), first_row(level + 1), effects + level * z.width, out);
  });
}

void RunPosterior::residuals(const double* coefficients, bool with_response, double* out) {
  const Index count = span().count, k = columns_.k, p = columns_.p;
  const ColumnBlock all = columns_.dense();
  VectorView fitted(out, count);
  fitted = -static_cast<double>(with_response) * VectorView(all[k + p], count);
  context_.kernels->multiply(
      {count, p, 1, 1.0, all[k], all.ld, coefficients + layout_.order() - p, 1, 0, out, all.ld, true});
  add_sparse_effects(coefficients, out);
  fitted = -fitted;
  if (touched_.items.empty()) return;
  weighted_.assign(num_levels_ * k, 0.0);
  for (Index level = 0; level < num_levels_; ++level) {
    for (int64_t e = touched_.start[level]; e < touched_.start[level + 1]; ++e) {
      for (Index u = 0; u < k; ++u)
        weighted_[level * k + u] += moved_[e * k + u] * coefficients[touched_.items[e]];
    }
  }
  add_leaf_effects(weighted_.data(), out);
}

// For U = [Z X], and with w a row's sparse entries, the row of Y is
//
//     (S + M Omega M') z - 2 M Omega w        Omega_xx x + 2 Omega_xw (w - M'z)
template <int K>
void RunPosterior::fill_dense_part(const BlockMatrix& omega, const ColumnBlock& y) {
  const Index k = K == Eigen::Dynamic ? columns_.k : K, p = columns_.p, count = span().count,
              first_dense = layout_.order() - p;
  const ColumnBlock all = columns_.dense(), z = all.part(0, k);
  const Entries& entries = columns_.entries;
  const auto with_dense = [&](int column) {
    return omega.column(column).values + omega.column(column).size - p;
  };
  const Matrix of_dense = p > 0 ? omega.corner(static_cast<int>(first_dense)) : Matrix();
  for (Index u = 0; u < k; ++u) std::fill_n(y[u], count, 0.0);
  context_.kernels->multiply({count, p, p, 1.0, all[k], all.ld, of_dense.data(), 1, p, y[k], y.ld, false});
  for (int slot = 0; slot < columns_.entries.num_slots(); ++slot) {
    const double* own = nullptr;
    for (Index i = 0, last = -1; i < count; ++i) {
      const int column = entries.columns(slot)[i];
      if (column < 0) continue;
      if (column != last) own = with_dense(static_cast<int>(last = column));
      for (Index j = 0; j < p; ++j) y[k + j][i] += 2 * entries.values(slot)[i] * own[j];
    }
  }

  Eigen::Matrix<double, K, Eigen::Dynamic> on_leaf(k, k + p);
  for (Index level = 0; level < num_levels_; ++level) {
    const Index first = first_row(level), end = first_row(level + 1), size = touched_.length(level);
    const int32_t* touched = touched_.items.data() + touched_.start[level];
    const double* moved = moved_.data() + touched_.start[level] * k;
    weighted_.assign(size * k, 0.0);
    on_leaf.setZero();
    for (Index b = 0; b < size; ++b) {
      place_[touched[b]] = static_cast<int32_t>(b);
      const auto [values, rows, height] = omega.column(touched[b]);
      const bool is_in_tail = touched[b] >= layout_.pattern.tail;
      const int32_t* next = rows;
      for (Index u = 0; u < k; ++u) weighted_[b * k + u] += values[0] * moved[b * k + u];
      for (Index a = b + 1; a < size; ++a) {
        if (!is_in_tail && *++next != touched[a]) next = std::lower_bound(next, rows + height, touched[a]);
        const double entry = values[is_in_tail ? touched[a] - touched[b] : next - rows];
        for (Index u = 0; u < k; ++u) {
          weighted_[a * k + u] += entry * moved[b * k + u];
          weighted_[b * k + u] += entry * moved[a * k + u];
        }
      }
      for (Index u = 0; u < k; ++u) {
        for (Index v = 0; v < k; ++v) on_leaf(u, v) += moved[b * k + u] * weighted_[b * k + v];
        for (Index j = 0; j < p; ++j) on_leaf(u, k + j) -= 2 * moved[b * k + u] * values[height - p + j];
      }
    }
    on_leaf.leftCols(k) += Eigen::Map<const Eigen::Matrix<double, K, K>>(&shrinks_[level * k * k], k, k);
    for (Index j = 0; j < (size > 0 ? k + p : k); ++j) add_effects<K>(z, first, end, &on_leaf(0, j), y[j]);
    for (int slot = 0; slot < columns_.entries.num_slots(); ++slot) {
      for (Index i = first; i < end; ++i) {
        const int column = entries.columns(slot)[i];
        for (Index u = 0; u < k && column >= 0; ++u)
          y[u][i] -= 2 * entries.values(slot)[i] * weighted_[place_[column] * k + u];
      }
    }
  }
}

// w_i' Omega w_j, for the rows j that come up to half of y's width before row i.
void RunPosterior::fill_banded_part(const BlockMatrix& omega, const ResidualRows& rows,
                                    const ColumnBlock& y) const {
  const Entries& entries = columns_.entries;
  for (Index c = 0; c < y.width; ++c) std::fill_n(y[c], rows.size, 0.0);
  for (int a = 0; a < columns_.entries.num_slots(); ++a) {
    for (int b = 0; b < columns_.entries.num_slots(); ++b) {
      const int32_t *left = entries.columns(a), *right = entries.columns(b);
      const double *u = entries.values(a), *v = entries.values(b);
      std::pair<int32_t, int32_t> last{-1, -1};
      double entry = 0;
      const auto product = [&](Index i, Index j) {
        if (const std::pair now(left[i], right[j]); now != last)
          entry = std::min(left[i], right[j]) < 0 ? 0 : omega(left[i], right[j]), last = now;
        return u[i] * entry * v[j];
      };
      for (Index i = 0, own = 0; i < rows.size; ++i, own = own + 1 < y.width ? own + 1 : 0) {
        for (Index back = std::min(y.width / 2, i - rows.first_of(i)); back > 0; --back)
          y[own >= back ? own - back : own - back + y.width][i] += 2 * product(i, i - back);
        if (b <= a) y[own][i] += (b < a ? 2 : 1) * product(i, i);
      }
    }
  }
}

void RunPosterior::for_each_hat_part(const BlockMatrix& omega, const ResidualRows& rows, bool is_banded,
                                     const std::function<void(const ColumnBlock&, const ColumnBlock&)>& visit,
                                     int band) {
  const Index k = columns_.k, ld = columns_.ld, num_dense = k + columns_.p,
              skipped = num_levels_ == 0 ? k : 0;
  const ColumnBlock room{hat_.reserve(ld * std::max(num_dense, 2 * RunColumns::kProbesAtOnce)), ld,
                         num_dense};
  const bool has_probes = columns_.entries.num_slots() > 0;
  with_leaf_size(columns_.k, [&](auto size) { fill_dense_part<size()>(omega, room); });
  visit(columns_.dense().part(skipped, num_dense - skipped), room.part(skipped, num_dense - skipped));
  if (has_probes && is_banded) {
    const Index width = columns_.num_banded_probes(band);
    columns_.fill_banded_probes(room.part(0, width));
    fill_banded_part(omega, rows, room.part(width, width));
    return visit(room.part(0, width), room.part(width, width));
  }
  const Index num_probes = has_probes ? columns_.find_group_columns(rows) : 0;
  for (Index from = 0; from < num_probes; from += RunColumns::kProbesAtOnce) {
    const Index width = std::min(RunColumns::kProbesAtOnce, num_probes - from);
    const ColumnBlock y = room.part(width, width);
    columns_.fill_group_probes(from, room.part(0, width));
    for (Index c = 0; c < width; ++c) std::fill_n(y[c], rows.size, 0.0);
    columns_.for_each_group(from, width, [&](Index first, Index end, const int32_t* partners, Index count) {
      for (int slot = 0; slot < columns_.entries.num_slots(); ++slot) {
        const int32_t* own = columns_.entries.columns(slot);
        for (Index c = 0; c < count; ++c) {
          double entry = 0;
          for (Index i = first; i < end; ++i) {
            if (i == first || own[i] != own[i - 1]) entry = own[i] < 0 ? 0 : omega(own[i], partners[c]);
            y[c][i] += columns_.entries.values(slot)[i] * entry;
          }
        }
      }
    });
    visit(room.part(0, width), y);
  }
}

Matrix RunPosterior::level_sums(const ColumnBlock& x) {
  const Index k = columns_.k;
  const ColumnBlock z = columns_.dense();
  Matrix sums(num_levels_ * k, x.width);
  for (Index j = 0; j < x.width; ++j) {
    for (Index level = 0; level < num_levels_; ++level) {
      const Index first = first_row(level), size = first_row(level + 1) - first;
      for (Index u = 0; u < k; ++u)
        sums(level * k + u, j) = ConstVectorView(z[u] + first, size).dot(ConstVectorView(x[j] + first, size));
    }
  }
  return sums;
}

Matrix RunPosterior::products(const ColumnBlock& a, const ColumnBlock& b) const {
  Matrix result = Matrix::Zero(a.width, b.width);
  context_.kernels->cross(
      {span().count, a.data, a.ld, a.width, b.data, b.ld, b.width, result.data(), a.width, false});
  return result;
}

Matrix RunPosterior::shrunk_products(const Matrix& sums) const {
  const Index height = sums.rows(), width = sums.cols();
  const Matrix right = shrunk(sums);
  Matrix result = Matrix::Zero(width, width);
  context_.kernels->cross(
      {height, sums.data(), height, width, right.data(), height, width, result.data(), width, false});
  return result;
}

Matrix RunPosterior::by_level(const Buffer<double>& blocks, const Matrix& sums) const {
  Matrix result(sums.rows(), sums.cols());
  with_leaf_size(columns_.k, [&](auto size) {
    const Index k = columns_.k;
    for (Index level = 0; level < num_levels_; ++level) {
      const Eigen::Map<const Eigen::Matrix<double, size(), size()>> block(&blocks[level * k * k], k, k);
      result.middleRows<size()>(level * k, k) = block.lazyProduct(sums.middleRows<size()>(level * k, k));
    }
  });
  return result;
}

void RunPosterior::add_reduced(const ColumnBlock& x, const Matrix& sums, const Index* places, Index height,
                               double* reduced) {
  const Index k = columns_.k, p = columns_.p, count = span().count;
  Matrix of_dense = Matrix::Zero(x.width, p);
  context_.kernels->cross(
      {count, x.data, x.ld, x.width, columns_.dense()[k], columns_.ld, p, of_dense.data(), x.width, false});
  for (Index j = 0; j < x.width; ++j) {
    double* own = reduced + places[j];
    for (Index c = 0; c < p; ++c) own[(layout_.order() - p + c) * height] += of_dense(j, c);
    for (int slot = 0; slot < columns_.entries.num_slots(); ++slot) {
      const int32_t* columns = columns_.entries.columns(slot);
      const double* values = columns_.entries.values(slot);
      for (Index i = 0; i < count; ++i) own[std::max(columns[i], 0) * height] += values[i] * x[j][i];
    }
    for (Index level = 0; level < num_levels_; ++level) {
      for (int64_t e = touched_.start[level]; e < touched_.start[level + 1]; ++e) {
        double sum = 0;
        for (Index u = 0; u < k; ++u) sum += moved_[e * k + u] * sums(level * k + u, j);
        own[touched_.items[e] * height] -= sum;
      }
    }
  }
}

}  // namespace lmmcore
