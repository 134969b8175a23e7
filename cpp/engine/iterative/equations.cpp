#include "engine/iterative/equations.h"

#include <cmath>
#include <numeric>

namespace lmmcore::iterative {

Equations::Equations(const Context& context, const Arrangement& arrangement, const Crossings& crossings)
    : context_(context),
      kernels_(*context.kernels->panels),
      arrangement_(arrangement),
      crossings_(crossings),
      blocks_(arrangement.places.size()),
      scratch_(context.threads) {
  std::iota(diagonal_starts_.begin(), diagonal_starts_.end(), 0);
  std::iota(diagonal_columns_.begin(), diagonal_columns_.end(), 0);
  for (int f = 0; f < count_of(blocks_); ++f) {
    const Place& place = arrangement.places[f];
    if (place.role == Role::border) continue;
    for (Buffer<double>& each : blocks_[f]) each = Buffer<double>(place.count() * place.size);
    if (place.role == Role::iterated) through_leaf_.emplace_back(place.count() * place.size);
  }
  for (const Neighbours& own : crossings.neighbours) {
    std::vector<Buffer<double>>& values = way_values_.emplace_back();
    for (const BlockLinks& ways : own.ways) values.emplace_back(ways.end.back() * ways.block_size());
  }
}

double Equations::eliminate(const Chunk& chunk, const double* gram, double* scratch) {
  const auto out = [&](Block block) {
    return &blocks_[chunk.factor][block][chunk.first_level * chunk.size * chunk.size];
  };
  return kernels_.eliminate({chunk.num_levels, chunk.size, gram, roots_[chunk.factor].data(), out(kHalf),
                             out(kPosterior), out(kShrinker), out(kPrecision), scratch});
}

void Equations::fill_ways(const Chunk& chunk, double* scratch) {
  const Neighbours& own = neighbours(chunk);
  const BlockLinks& from = own.to_leaf;
  const double* posterior = blocks_[0][kPosterior].data();
  const int k = from.block_columns;
  for (int j = 0; j < count_of(own.ways); ++j) {
    const BlockLinks& to = crossings_.neighbours[j].of_leaf;
    const int width = to.block_columns;
    double* out = &way_values_[order_of(chunk)][j][own.ways[j].begin[chunk.first_level] * chunk.size * width];
    const auto fill_scalar = [&](int64_t e, int32_t leaf, int64_t other) {
      *out++ = from.values[e] * posterior[leaf] * to.values[other];
    };
    const auto fill_block = [&](int64_t e, Index leaf, int64_t other) {
      for (int u = 0; u < chunk.size; ++u) {
        for (int w = 0; w < k; ++w) {
          scratch[w] = 0;
          for (int v = 0; v < k; ++v)
            scratch[w] += from.values[(e * chunk.size + u) * k + v] * posterior[(leaf * k + v) * k + w];
        }
        for (int v = 0; v < width; ++v, ++out) {
          *out = 0;
          for (int w = 0; w < k; ++w) *out += scratch[w] * to.values[(other * k + w) * width + v];
        }
      }
    };
    for (Index level = chunk.first_level; level < chunk.first_level + chunk.num_levels; ++level) {
      if (arrangement_.widest == 1) {
        for_each_way(from, to, j == order_of(chunk), level, fill_scalar);
      } else {
        for_each_way(from, to, j == order_of(chunk), level, fill_block);
      }
    }
  }
}

double Equations::set_covariances(const Covariances& covariances) {
  context_.poll();
  is_solved_ = true;
  roots_.clear();
  for (const Matrix& covariance : covariances) {
    const auto [values, vectors] = dense::spectrum(covariance);
    const Matrix loaded = vectors * values.cwiseMax(0).cwiseSqrt().asDiagonal();
    roots_.push_back(loaded.lazyProduct(vectors.transpose()));
  }
  const auto gram_of = [&](const Chunk& chunk) {
    return &crossings_.grams[chunk.factor][chunk.first_level * chunk.size * chunk.size];
  };
  constexpr Index kLikeWidth = 16;  // for the work of a block
  const Vector of_leaf = sum_chunks(arrangement_.leaf_chunks, kLikeWidth, 0, 1,
                                    [&](const Chunk& chunk, double* scratch, double* sum) {
                                      *sum += eliminate(chunk, gram_of(chunk), scratch);
                                    });
  const Vector of_others = sum_chunks(
      arrangement_.iterated_chunks, kLikeWidth, crossings_.num_link_numbers, 1,
      [&](const Chunk& chunk, double* scratch, double* sum) {
        const Index size = chunk.count() * chunk.size;
        double* through = &through_leaf_[order_of(chunk)][chunk.first_level * chunk.size * chunk.size];
        kernels_.sandwich(neighbours(chunk).to_leaf.rows(chunk.first_level, chunk.num_levels),
                          blocks_[0][kPosterior].data(), through);
        VectorView(scratch, size) = ConstVectorView(gram_of(chunk), size) - VectorView(through, size);
        *sum += eliminate(chunk, scratch, scratch + size);
        fill_ways(chunk, scratch);
      });
  return of_leaf[0] + of_others[0];
}

Panel Equations::scaled(Block block, const Panel& x, bool is_transposed) const {
  Panel result(x.width(), arrangement_.num_iterated);
  for_each_chunk(arrangement_.iterated_chunks, x.width(), 0, [&](const Chunk& chunk, double*) {
    scale(block, chunk, x.at(chunk.first), x.width(), result.at(chunk.first), Update::assign, is_transposed);
  });
  return result;
}

void Equations::gather_leaf(const Chunk& chunk, const Panel& x, Update update, double* out) const {
  if (update == Update::assign && arrangement_.iterated.empty())
    std::fill_n(out, chunk.count() * x.width(), 0.0);
  for (int i = 0; i < count_of(crossings_.neighbours); ++i) {
    kernels_.gather(crossings_.neighbours[i].of_leaf.rows(chunk.first_level, chunk.num_levels),
                    x.at(arrangement_.places[i + 1].first), x.width(),
                    i > 0 && update == Update::assign ? Update::add : update, out);
  }
}

void Equations::sandwich_leaf(const Chunk& chunk, Block block, double* out, double* scratch) const {
  VectorView sums(scratch, chunk.count() * chunk.size);
  sums.setZero();
  for (int i = 0; i < count_of(crossings_.neighbours); ++i) {
    kernels_.sandwich(crossings_.neighbours[i].of_leaf.rows(chunk.first_level, chunk.num_levels),
                      blocks_[i + 1][kPosterior].data(), out);
    sums += VectorView(out, sums.size());
  }
  kernels_.sandwich({chunk.num_levels, chunk.size, chunk.size, &diagonal_starts_[0], &diagonal_starts_[1],
                     diagonal_columns_.data(), blocks(block, chunk)},
                    scratch, out);
}

void Equations::gather_from_leaf(const Chunk& chunk, const double* leaf, Index width, Update update,
                                 double* out) const {
  kernels_.gather(neighbours(chunk).to_leaf.rows(chunk.first_level, chunk.num_levels), leaf, width, update,
                  out);
}

void Equations::prepare_coupling(const Panel& b) {
  if (crossings_.has_ways() || arrangement_.iterated.empty()) return;
  const Index width = b.width();
  double* leaf = leaf_panel_.reserve(arrangement_.places[0].count() * width);
  for_each_chunk(arrangement_.leaf_chunks, width, crossings_.num_link_numbers,
                 [&](const Chunk& chunk, double* scratch) {
                   gather_leaf(chunk, b, Update::assign, scratch);
                   scale(kPosterior, chunk, scratch, width, leaf + chunk.first_level * chunk.size * width);
                 });
}

void Equations::couple(const Chunk& chunk, const Panel& b, double* out) const {
  const Neighbours& own = neighbours(chunk);
  const Index width = b.width();
  if (crossings_.has_ways()) {
    std::fill_n(out, chunk.count() * width, 0.0);
  } else {
    const double* through = &through_leaf_[order_of(chunk)][chunk.first_level * chunk.size * chunk.size];
    kernels_.scale({chunk.num_levels, chunk.size, through}, b.at(chunk.first), width, Update::assign, out);
    gather_from_leaf(chunk, leaf_panel_.data(), width, Update::subtract, out);
  }
  for (int j = 0; j < count_of(own.direct); ++j) {
    const double* other = b.at(arrangement_.places[j + 1].first);
    if (j != order_of(chunk))
      kernels_.gather(own.direct[j].rows(chunk.first_level, chunk.num_levels), other, width, Update::add,
                      out);
    if (!crossings_.has_ways()) continue;
    kernels_.gather(
        own.ways[j].rows(chunk.first_level, chunk.num_levels, way_values_[order_of(chunk)][j].data()), other,
        width, Update::subtract, out);
  }
}

// With g = W'h - B'K1 Z1'h and b = Omega g, the scores are J (g - O b) and J1 (Z1'h - B b). The first is one
// step of Jacobi's method, which is exact where D is zero.
Equations::Absorbed Equations::absorb(const Panel& products, double tolerance, const Panel& earlier,
                                      Panel* scores) {
  const Index width = products.width(), order = arrangement_.num_iterated,
              num_leaf = arrangement_.places[0].count();
  double* leaf = leaf_panel_.reserve(num_leaf * width);
  for_each_chunk(arrangement_.leaf_chunks, width, 0, [&](const Chunk& chunk, double*) {
    scale(kPosterior, chunk, products.at(chunk.first), width, leaf + (chunk.first - order) * width);
  });
  Matrix explained = lane_products(context_, leaf, width, products.at(order), width, num_leaf);
  Panel reduced(width, order);
  for_each_chunk(arrangement_.iterated_chunks, width, crossings_.num_link_numbers,
                 [&](const Chunk& chunk, double*) {
                   std::copy_n(products.at(chunk.first), chunk.count() * width, reduced.at(chunk.first));
                   gather_from_leaf(chunk, leaf, width, Update::subtract, reduced.at(chunk.first));
                 });
  const Panel right = scaled(kHalf, reduced, true);
  Panel start;
  if (!earlier.empty()) {
    start = reduced.copy();
    start.columns(0, order) -= earlier.columns(0, order);
    start = scaled(kHalf, start, true);
  }
  Solved solved = solve(right, tolerance, std::move(start));
  // g'x + x'r has the square of the solve's error.
  explained += lane_products(context_, right, solved.x, 0, order) +
               lane_products(context_, solved.x, solved.residual, 0, order);
  if (scores) {
    reduced.columns(0, order) -= solved.coupled.columns(0, order);
    for_each_chunk(arrangement_.iterated_chunks, width, 0, [&](const Chunk& chunk, double*) {
      scale(kShrinker, chunk, reduced.at(chunk.first), width, scores->at(chunk.first));
    });
    const Panel effects = scaled(kHalf, solved.x);
    for_each_chunk(arrangement_.leaf_chunks, width, crossings_.num_link_numbers,
                   [&](const Chunk& chunk, double* scratch) {
                     std::copy_n(products.at(chunk.first), chunk.count() * width, scratch);
                     gather_leaf(chunk, effects, Update::subtract, scratch);
                     scale(kShrinker, chunk, scratch, width, scores->at(chunk.first));
                   });
  }
  return {(explained + explained.transpose()) / 2, std::move(solved.coupled)};
}

// Going through `absorb` would subtract nearly equal numbers. With f = J'e, g = B'f1 + O f2 and c = Omega g,
// the scores are J G e2 + J (g - O c) and J1 G1 e1 + J1 B (f2 - c).
Matrix Equations::weigh(const Panel& effects, double tolerance, Panel& scores) {
  const Index width = effects.width(), order = arrangement_.num_iterated;
  const std::vector<Chunk>& chunks = arrangement_.iterated_chunks;
  Panel shrunk = scaled(kShrinker, effects, true), reduced(width, order);
  prepare_coupling(shrunk);
  // Going through the leaf subtracts B't, so -f1 joins t.
  const bool is_through_leaf = !crossings_.has_ways();
  double* leaf = leaf_panel_.reserve(arrangement_.places[0].count() * width);
  if (order > 0) {
    for_each_chunk(arrangement_.leaf_chunks, width, 0, [&](const Chunk& chunk, double*) {
      scale(kShrinker, chunk, effects.at(chunk.first), width, leaf + (chunk.first - order) * width,
            is_through_leaf ? Update::subtract : Update::assign, true);
    });
  }
  for_each_chunk(chunks, width, crossings_.num_applied_numbers, [&](const Chunk& chunk, double*) {
    couple(chunk, shrunk, reduced.at(chunk.first));
    if (!is_through_leaf) gather_from_leaf(chunk, leaf, width, Update::add, reduced.at(chunk.first));
  });
  const Solved solved = solve(scaled(kHalf, reduced, true), tolerance);
  reduced.columns(0, order) -= solved.coupled.columns(0, order);
  for_each_chunk(chunks, width, 0, [&](const Chunk& chunk, double*) {
    scale(kPrecision, chunk, effects.at(chunk.first), width, scores.at(chunk.first));
    scale(kShrinker, chunk, reduced.at(chunk.first), width, scores.at(chunk.first), Update::add);
    scale(kHalf, chunk, solved.x.at(chunk.first), width, shrunk.at(chunk.first), Update::subtract);
  });
  for_each_chunk(arrangement_.leaf_chunks, width, crossings_.num_link_numbers,
                 [&](const Chunk& chunk, double* scratch) {
                   gather_leaf(chunk, shrunk, Update::assign, scratch);
                   scale(kPrecision, chunk, effects.at(chunk.first), width, scores.at(chunk.first));
                   scale(kShrinker, chunk, scratch, width, scores.at(chunk.first), Update::add);
                 });
  return lane_products(context_, solved.x, solved.residual, 0, order);
}

}  // namespace lmmcore::iterative
