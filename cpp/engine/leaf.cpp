#include "engine/leaf.h"

#include <utility>

#include "design/link_products.h"
#include "engine/engine.h"
#include "linalg/dense.h"

namespace lmmcore {
namespace {

constexpr Index kTileRows = 232;

Index tile_size(Index k, Index num_border, Index count) {
  return 4 * k * k * kMaxLanes + k * count * (2 * num_border + 2 * k + 4);
}

}  // namespace

void LevelPosterior::load(const Context& context, const Products& products, Index level, const Matrix& root) {
  const Index k = root.rows(), rank = root.cols(), stride = products.layout.stride();
  r_.setZero(k, k);
  for (Index v = 0; v < k; ++v) {
    for (Index u = 0; u <= v; ++u) r_(u, v) = products.root[(v * k + u) * stride + level];
  }
  scaled = r_.lazyProduct(root);
  whitener.setIdentity(rank, rank);
  precision_ = whitener + scaled.transpose().lazyProduct(scaled);
  if (!dense::cholesky(context, rank, precision_.data(), rank)) throw OverflowError();
  dense::solve_forward(context, rank, precision_.data(), rank, rank, whitener.data());
  gain = scaled.lazyProduct(whitener);
}

Leaf::Leaf(const Context& context, const Products& products, const ResponseProducts& response)
    : context_(context),
      products_(products),
      response_(response),
      layout_(products.layout),
      k_(layout_.leaf_size()),
      num_border_(layout_.num_border),
      has_links_(layout_.first_border() > 0),
      tile_levels_(
          round_up(std::clamp<Index>(std::min(kTileRows / k_, layout_.stride()), 1, kTileRows), kMaxLanes)),
      whitener_(k_ * k_ * layout_.stride()),
      memory_(context, tile_size(k_, num_border_, tile_levels_)),
      moved_(context.threads) {
  if (!has_links_) return;
  links_ = Buffer<double>(products.links.size());
  blocks_ = block_buffer(layout_, num_border_ + 1);
}

double Leaf::work_for(const Layout& layout, int num_directions) {
  const double width = layout.num_border + layout.leaf_size() + num_directions + 4;
  return static_cast<double>(layout.stride()) * layout.leaf_size() * width * width;
}

Leaf::Tile Leaf::tile_at(Index first, Index count, double* memory) {
  const Index height = k_ * count;
  const auto take = [&](Index size) { return (memory += size) - size; };
  Tile tile{};
  tile.levels = {k_,
                 num_border_,
                 layout_.stride(),
                 first,
                 count,
                 products_.root.data(),
                 products_.border.data(),
                 response_.projections.data(),
                 whitener_.data(),
                 take(height * (num_border_ + 1)),
                 take(4 * k_ * k_ * kMaxLanes + height)};
  tile.num_real = std::min(count, layout_.factors[0].num_levels - first);
  tile.height = height;
  tile.weighted = take(height * num_border_);
  tile.residual = take(height);
  tile.explained = take(height * k_);
  tile.scores = take(height);
  tile.precision = take(height * k_);
  return tile;
}

Leaf::Tile Leaf::tile(Index number, int worker) {
  const Index first = number * tile_levels_;
  return tile_at(first, std::min(tile_levels_, layout_.stride() - first), memory_[worker]);
}

Leaf::Elimination Leaf::eliminate(const Matrix& covariance, BlockMatrix& reduced) {
  const Kernels& kernels = *context_.kernels;
  const int width = num_border_ + 1, first_border = layout_.first_border();
  const Index size = Index{width} * width;
  const Vector sums =
      sum_over(context_, num_tiles(), work(0) / 2, size + 1, [&](Index number, int worker, double* sum) {
        const Tile t = tile(number, worker);
        sum[size] += kernels.whiten_levels(t.levels, covariance.data());
        kernels.fill_tile(t.levels);
        kernels.cross(
            {t.height, t.levels.tile, t.height, width, t.levels.tile, t.height, width, sum, width, true});
        if (!has_links_) return;
        kernels.whiten_links(t.levels, t.num_real, layout_.links(), products_.links.data(), links_.data());
        to_blocks(t.levels.tile, t.levels.count, t.num_real, k_, width,
                  &blocks_[t.levels.first * k_ * width]);
      });
  const ConstMatrixView of_border(sums.data(), width, width);
  add_link_products(context_, layout_, links_.data(), &products_.within, reduced);
  const Matrix of_links = link_block_products(context_, layout_, links_.data(), blocks_.data(), width);

  Elimination result{sums[size], response_.within.transpose(), response_.sum_of_squares + sums[size - 1]};
  for (int j = 0; j < layout_.order(); ++j) {
    const double* added = j < first_border ? &of_links(0, j) : of_border.col(j - first_border).data();
    const auto [values, rows, height] = reduced.column(j);
    const int count = std::min(height, num_border_);
    VectorView(values + height - count, count) += ConstVectorView(added + num_border_ - count, count);
    result.response(0, j) += added[num_border_];
  }
  return result;
}

Matrix Leaf::reduce_response() {
  Buffer<double> blocks = has_links_ ? block_buffer(layout_, 1) : Buffer<double>();
  const Vector of_border =
      sum_over(context_, num_tiles(), work(0) / 4, num_border_, [&](Index number, int worker, double* sum) {
        const Tile t = tile(number, worker);
        context_.kernels->fill_tile(t.levels);
        const double* y = t.levels.tile + num_border_ * t.height;
        context_.kernels->cross(
            {t.height, t.levels.tile, t.height, num_border_, y, t.height, 1, sum, num_border_, false});
        if (has_links_) to_blocks(y, t.levels.count, t.num_real, k_, 1, &blocks[t.levels.first * k_]);
      });
  Matrix result = response_.within.transpose();
  result.leftCols(layout_.first_border()) +=
      link_block_products(context_, layout_, links_.data(), blocks.data(), 1);
  result.rightCols(num_border_) += of_border.transpose();
  return result;
}

// Fills weighted_links_ so that values weighted' + its transpose is the links' part of c Omega c'.
// Returns Omega's block for the border.
Matrix Leaf::weigh(BlockMatrix& omega) {
  if (has_links_) {
    weighted_links_.reserve(links_.size());
    const Links links = layout_.links();
    PerWorker<double> by_row(context_, layout_.order() + 1 + kMaxLanes);
    for_each_item(context_, layout_.first_border(), 4 * layout_.link_work, [&](Index item, int worker) {
      const int j = static_cast<int>(item);
      const auto [values, rows, size] = omega.column(j);
      double* weights = by_row[worker];  // the last, for the response, stays zero
      if (j >= layout_.pattern.tail) {
        std::copy_n(values, size, weights + j);
      } else {
        for (int i = 0; i < size; ++i) weights[rows[i]] = values[i];
      }
      weights[j] /= 2;
      context_.kernels->weigh_links(links, links_.data(), j, weights, blocks_.data(), num_border_ + 1,
                                    weights + layout_.first_border(), weighted_links_.data());
    });
  }
  return omega.corner(layout_.first_border());
}

// Without `border_omega`, only the scores.
void Leaf::score(const Tile& t, const double* coefficients, const Matrix* border_omega,
                 const Matrix& directions) {
  const Kernels& kernels = *context_.kernels;
  const double* c = t.levels.tile;
  std::copy_n(c + num_border_ * t.height, t.height, t.residual);
  kernels.multiply({t.height, num_border_, 1, -1.0, c, t.height, coefficients + layout_.first_border(), 1, 0,
                    t.residual, t.height, true});
  if (border_omega) {
    kernels.multiply({t.height, num_border_, num_border_, 1.0, c, t.height, border_omega->data(), 1,
                      num_border_, t.weighted, t.height, false});
    std::fill_n(t.explained, k_ * t.height, 0.0);
  }
  if (has_links_) {
    kernels.gather_links(t.levels, t.num_real, layout_.links(), links_.data(),
                         border_omega ? weighted_links_.data() : nullptr, coefficients, t.residual,
                         t.explained);
  }
  kernels.score_levels(t.levels,
                       {border_omega ? t.weighted : nullptr, t.residual, t.explained, t.scores, t.precision,
                        static_cast<int>(directions.cols()), directions.data(), t.moved});
}

// Adds the products of the tile's m moved columns with themselves, and then with the border.
void Leaf::add_moved(const Tile& t, int m, double* sum) {
  context_.kernels->cross({t.height, t.moved, t.height, m, t.moved, t.height, m, sum, m, true});
  context_.kernels->cross(
      {t.height, t.moved, t.height, m, t.levels.tile, t.height, num_border_, sum + m * m, m, false});
  if (has_links_)
    to_blocks(t.moved, t.levels.count, t.num_real, k_, m, moved_blocks_.data() + t.levels.first * k_ * m);
}

void Leaf::collect_moved(const double* sums, int m, Sums& result) {
  result.moved = ConstMatrixView(sums, m, m);
  dense::mirror_lower(result.moved);
  result.reduced.resize(m, layout_.order());
  result.reduced.leftCols(layout_.first_border()) =
      link_block_products(context_, layout_, links_.data(), moved_blocks_.data(), m);
  result.reduced.rightCols(num_border_) = ConstMatrixView(sums + m * m, m, num_border_);
}

Leaf::Sums Leaf::differentiate(const Vector& coefficients, BlockMatrix& omega, const Matrix& directions,
                               bool with_block_squares) {
  const Kernels& kernels = *context_.kernels;
  const Matrix border_omega = weigh(omega);
  const int m = static_cast<int>(directions.cols());
  const Index square = k_ * k_, size = 2 * square + Index{m} * (m + num_border_);
  const Index blocks = with_block_squares ? square : 0;
  if (has_links_ && std::exchange(moved_width_, m) != m) moved_blocks_ = block_buffer(layout_, m);
  const Vector sums = sum_over(
      context_, num_tiles(), work(m), size + blocks * blocks, [&](Index number, int worker, double* sum) {
        Tile t = tile(number, worker);
        const Index count = t.levels.count;
        t.moved = moved_[worker].reserve(k_ * tile_levels_ * m);
        kernels.fill_tile(t.levels);
        score(t, coefficients.data(), &border_omega, directions);
        VectorView(sum, square) += MatrixView(t.precision, count, square).colwise().sum();
        kernels.cross(
            {count, t.precision, count, blocks, t.precision, count, blocks, sum + size, blocks, true});
        kernels.cross({count, t.scores, count, k_, t.scores, count, k_, sum + square, k_, false});
        add_moved(t, m, sum + 2 * square);
      });
  Sums result{ConstMatrixView(sums.data(), k_, k_),
              ConstMatrixView(sums.data() + square, k_, k_),
              {},
              {},
              ConstMatrixView(sums.data() + size, blocks, blocks)};
  dense::mirror_lower(result.block_squares);
  collect_moved(sums.data() + 2 * square, m, result);
  return result;
}

Matrix Leaf::scores(const Matrix& coefficients, bool with_response) {
  Matrix result(layout_.factors[0].num_levels, k_ * coefficients.cols());
  for_each_item(context_, num_tiles(), work(0) / 4 * static_cast<double>(coefficients.cols()),
                [&](Index number, int worker) {
                  Tile t = tile(number, worker);
                  if (!with_response) t.levels.response = nullptr;
                  context_.kernels->fill_tile(t.levels);
                  for (Index j = 0; j < coefficients.cols(); ++j) {
                    score(t, coefficients.col(j).data(), nullptr, Matrix());
                    result.block(t.levels.first, j * k_, t.num_real, k_) =
                        MatrixView(t.scores, t.levels.count, k_).topRows(t.num_real);
                  }
                });
  return result;
}

Leaf::Sums Leaf::effect_products(const Matrix& effects) {
  const int m = static_cast<int>(effects.cols()) / k_;
  if (has_links_ && std::exchange(moved_width_, m) != m) moved_blocks_ = block_buffer(layout_, m);
  const Vector sums =
      sum_over(context_, num_tiles(), work(m), Index{m} * (m + num_border_),
               [&](Index number, int worker, double* sum) {
                 Tile t = tile(number, worker);
                 t.moved = moved_[worker].reserve(k_ * tile_levels_ * m);
                 context_.kernels->fill_tile(t.levels);
                 const Matrix shrunk = shrunk_roots(t.levels.first, t.levels.count);
                 MatrixView moved(t.moved, t.levels.count, k_ * m);
                 moved.setZero();
                 for (int j = 0; j < k_ * m; ++j) {
                   for (int v = 0; v < k_; ++v) {
                     moved.col(j).head(t.num_real) +=
                         shrunk.col(v * k_ + j % k_)
                             .head(t.num_real)
                             .cwiseProduct(effects.col(j / k_ * k_ + v).segment(t.levels.first, t.num_real));
                   }
                 }
                 add_moved(t, m, sum);
               });
  Sums result;
  collect_moved(sums.data(), m, result);
  return result;
}

// Given the other effects, a level's are A = root (I + root'R'R root)^-1 root', and their mean moves
// by A R' per unit of Q'y. What the other effects leave uncertain in Q'y is L (c Omega c') L'.
Matrix Leaf::conditional_covariances(const Matrix& root, BlockMatrix& omega) {
  const Matrix border_omega = weigh(omega);
  const Index stride = layout_.stride();
  Matrix result(k_ * k_, layout_.factors[0].num_levels);
  const Vector zeros = Vector::Zero(layout_.order());
  for_each_item(context_, num_tiles(), 8 * work(0), [&](Index number, int worker) {
    const Tile t = tile(number, worker);
    context_.kernels->fill_tile(t.levels);
    score(t, zeros.data(), &border_omega, Matrix());
    Matrix whitener = Matrix::Zero(k_, k_), explained = whitener, half, moved;
    LevelPosterior posterior;
    for (Index i = 0; i < t.num_real; ++i) {
      const Index level = t.levels.first + i;
      for (int v = 0; v < k_; ++v) {
        for (int u = 0; u < k_; ++u) {
          if (u >= v) whitener(u, v) = whitener_[(v * k_ + u) * stride + level];
          explained(u, v) = t.explained[(v * k_ + u) * t.levels.count + i];
        }
      }
      posterior.load(context_, products_, level, root);
      half.noalias() = posterior.whitener.transpose() * root.transpose();
      moved.noalias() = whitener * posterior.scaled * root.transpose();
      MatrixView(&result(0, level), k_, k_) = half.transpose() * half + moved.transpose() * explained * moved;
    }
  });
  return result;
}

// S = whitener R, with a row for each level.
Matrix Leaf::shrunk_roots(Index first, Index count) const {
  Matrix shrunk = Matrix::Zero(count, k_ * k_);
  const auto entry = [&](const double* array, int u, int v) {
    return ConstVectorView(array + (v * k_ + u) * layout_.stride() + first, count).array();
  };
  for (int v = 0; v < k_; ++v) {
    for (int u = 0; u < k_; ++u) {
      for (int w = 0; w <= std::min(u, v); ++w) {
        shrunk.col(v * k_ + u).array() += entry(whitener_.data(), u, w) * entry(products_.root.data(), w, v);
      }
    }
  }
  return shrunk;
}

void Leaf::dense_rows(Index first, Index count, Matrix& crossed, Matrix& own) {
  Buffer<double> memory(tile_size(k_, num_border_, count));
  const Tile t = tile_at(first, count, memory.data());
  context_.kernels->fill_tile(t.levels);
  const Matrix shrunk = shrunk_roots(first, count);
  // Each level's S' times its k x width block of `from`.
  const auto add_products = [&](const double* from, Index width, double* to) {
    for (Index j = 0; j < width; ++j, from += t.height) {
      for (int v = 0; v < k_; ++v, to += count) {
        for (int u = 0; u < k_; ++u) {
          VectorView(to, count) +=
              shrunk.col(v * k_ + u).cwiseProduct(ConstVectorView(from + u * count, count));
        }
      }
    }
  };
  own.setZero(count, k_ * k_);
  crossed.setZero(t.height, layout_.order());
  add_products(shrunk.data(), k_, own.data());
  add_products(t.levels.tile, num_border_, crossed.data() + layout_.first_border() * t.height);
  for (Index i = 0; i < t.num_real && has_links_; ++i) {
    for (int64_t e = layout_.level_start[first + i]; e < layout_.level_start[first + i + 1]; ++e) {
      for (int v = 0; v < k_; ++v) {
        for (int u = 0; u < k_; ++u)
          crossed(v * count + i, layout_.link_column[e]) += shrunk(i, v * k_ + u) * links_[e * k_ + u];
      }
    }
  }
}

}  // namespace lmmcore
