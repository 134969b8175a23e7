// Variances given the data: of a few combinations by solves, and of every level by sampling.
#include <cmath>

#include "engine/iterative/solver.h"

namespace lmmcore::iterative {
namespace {

// Probes are added until the Monte Carlo errors of the conditional variances are at most these shares of
// them: in the mean square over a factor's levels, and for each one.
constexpr double kUsualError = 0.005, kLargestError = 0.03;
constexpr int kLeastPanels = 2, kMostPanels = 2048;

// D times the lanes' entries, for every level of a factor.
void load_effects(const Context& context, const Place& place, const Matrix& covariance, const Panel& scores,
                  Panel& effects) {
  const Index width = scores.width(), k = place.size;
  for (Index first = place.first; first < place.first + place.count(); first += k)
    context.kernels->panels->scale({1, place.size, covariance.data()}, scores.at(first), width,
                                   Update::assign, effects.at(first));
}

// The running sums of a factor's sampled blocks.
struct Tally {
  Matrix sums;     // a column vec(block) for each level
  Matrix squares;  // of the entries on the blocks' diagonals

  void add(const Chunk& chunk, const double* left, const double* right) {
    const Index k = chunk.size;
    using Lanes = Eigen::Map<const Eigen::Array<double, kProbesAtOnce, 1>>;
    for (Index i = 0; i < chunk.num_levels; ++i) {
      for (Index entry = 0; entry < k * k; ++entry) {
        const Index u = entry % k, v = entry / k, level = chunk.first_level + i;
        const auto products =
            Lanes(left + (i * k + u) * kProbesAtOnce) * Lanes(right + (i * k + v) * kProbesAtOnce);
        const double half = products.sum() / 2;
        sums(u + v * k, level) += half;
        sums(v + u * k, level) += half;
        if (u == v) squares(u, level) += products.square().sum();
      }
    }
  }

  bool is_precise(const Matrix& known, double count) const {
    double total = 0;
    const Index k = squares.rows();
    for (Index level = 0; level < squares.cols(); ++level) {
      for (Index u = 0; u < k; ++u) {
        const double mean = sums(u * (k + 1), level) / count, variance = known(u * (k + 1), level) + mean;
        const double error = (squares(u, level) / count - mean * mean) / (count - 1);
        if (variance < 0 || error > std::pow(kLargestError * variance, 2)) return false;
        if (error > 0) total += error / (variance * variance);
      }
    }
    return total <= kUsualError * kUsualError * static_cast<double>(squares.size());
  }
};

// Orthonormal lanes with the same span, and zeros where it has fewer dimensions.
Panel orthonormal(const Context& context, const Panel& lanes) {
  constexpr double kDependent = 1e-12;  // relative to the largest eigenvalue of the lanes' products
  const auto [values, vectors] = dense::spectrum(lane_products(context, lanes, lanes, 0, lanes.count()));
  const double least = std::max(kDependent * values[0], kEpsilon * kEpsilon);
  const Vector scales = (values.array() > least).select(values.array().rsqrt(), 0);
  Panel result(lanes.width(), lanes.count());
  mix_lanes(context, scales.asDiagonal() * vectors.transpose(), lanes, false, result);
  return result;
}

// The eigenvectors of S's least eigenvalues, roughly, by iteration with S^-1 - I. Each is a shift of many
// effects that other factors' effects can undo, and it is the greater part of every variance where D is
// large.
Panel softest_directions(const Context& context, Equations& equations, Panel lanes, double tolerance) {
  constexpr int kRounds = 3;
  for (int round = 0; round < kRounds; ++round)
    lanes = orthonormal(context, Probes(equations, lanes, tolerance).excess());
  return orthonormal(context, lanes);  // Nearly dependent lanes leave the first time short of digits.
}

Panel unit_vectors(Index order, Index first) {
  Panel units = Panel::zeros(kProbesAtOnce, order);
  for (Index lane = 0; lane < kProbesAtOnce && first + lane < order; ++lane) units.at(first + lane)[lane] = 1;
  return units;
}

}  // namespace

// The softest directions Q are summed exactly, and the probes are (I - Q Q') z. Once as many have been drawn
// as there are unit vectors, those take their place, and leave no error.
void IterativeSolver::add_sampled_covariances(std::vector<Matrix>& known) {
  const Index order = arrangement_.num_iterated, step = equations_.step(kProbesAtOnce);
  std::vector<Tally> tallies;
  for (const Place& place : arrangement_.places) {
    tallies.push_back({Matrix::Zero(place.size * place.size, place.num_levels),
                       Matrix::Zero(place.size, place.num_levels)});
  }
  const auto tally = [&](const Probes& probes) {
    require_solved(*this);
    for (const std::vector<Chunk>* chunks : {&arrangement_.leaf_chunks, &arrangement_.iterated_chunks}) {
      equations_.for_each_chunk(
          *chunks, kProbesAtOnce, crossings_.num_link_numbers, [&](const Chunk& chunk, double* scratch) {
            probes.load(chunk, Equations::kPosterior, scratch, scratch + step, scratch + 2 * step);
            tallies[chunk.factor].add(chunk, scratch, scratch + step);
          });
    }
  };
  const auto settle = [&](double weight) {
    for (int f = 0; f < count_of(known); ++f) {
      known[f] += weight * tallies[f].sums;
      tallies[f].sums.setZero();
      tallies[f].squares.setZero();
    }
  };
  const auto is_precise = [&](double count) {
    for (int f = 0; f < count_of(known); ++f) {
      if (!tallies[f].is_precise(known[f], count)) return false;
    }
    return true;
  };

  const Panel softest =
      softest_directions(context_, equations_, random_signs(order, sampling_.seed, kMostPanels), tolerance_);
  const auto without_softest = [&](Panel probes) {
    mix_lanes(context_, -lane_products(context_, probes, softest, 0, order), softest, true, probes);
    return probes;
  };
  tally(Probes(equations_, softest, tolerance_));
  settle(1);
  for (int panel = 0; Index{panel} * kProbesAtOnce < order; ++panel) {
    if (panel == kMostPanels)
      throw Error("The iterative solver cannot find the conditional variances to 3%. Use solver='direct'.");
    tally(Probes(equations_, without_softest(random_signs(order, sampling_.seed, panel))));
    const double count = (panel + 1) * kProbesAtOnce;
    if (panel + 1 >= kLeastPanels && is_precise(count)) return settle(1 / count);
  }
  settle(0);
  for (Index first = 0; first < order; first += kProbesAtOnce)
    tally(Probes(equations_, without_softest(unit_vectors(order, first)), tolerance_));
  settle(1);
}

// With the border's effects known, the blocks are K + K (O Omega O) K, and K + K (B Omega B') K for the leaf.
std::vector<Matrix> IterativeSolver::conditional_covariances() {
  const Index num_small = arrangement_.num_border_effects, first_border = arrangement_.first_border;
  // How each effect moves with the border's, in the coordinates of L.
  const Panel explained = explained_scores(num_small);
  Panel moved = explained.copy();
  std::vector<Matrix> result;
  for (int f = 0; f < count_of(covariances_); ++f) {
    const Place& place = arrangement_.places[f];
    const Index k = place.size;
    load_effects(context_, place, covariances_[f], explained, moved);
    result.emplace_back(k * k, place.num_levels);
  }
  if (num_small > 0) {
    moved.columns(first_border, num_small) =
        padded(forward_border(Matrix::Identity(num_small, num_small), num_small).transpose());
  }
  equations_.for_each_chunk(
      arrangement_.all_chunks, kProbesAtOnce, crossings_.num_link_numbers,
      [&](const Chunk& chunk, double* scratch) {
        const Index k = chunk.size;
        MatrixView own(&result[chunk.factor](0, chunk.first_level), k * k, chunk.num_levels);
        own.setZero();
        if (chunk.factor == 0) equations_.sandwich_leaf(chunk, Equations::kPosterior, own.data(), scratch);
        if (chunk.first < first_border)
          own += ConstMatrixView(equations_.blocks(Equations::kPosterior, chunk), k * k, chunk.num_levels);
        for (Index i = 0; i < chunk.num_levels && num_small > 0; ++i) {
          const MatrixView level = moved.columns(chunk.first + i * k, k);
          MatrixView(&own(0, i), k, k) += level.transpose().lazyProduct(level);
        }
      });
  if (is_sampled()) add_sampled_covariances(result);
  return result;
}

// The variance with the border known, and that of the border times what is left of w's part on it.
Vector IterativeSolver::posterior_variances(const Panel& rows) {
  const Index first = arrangement_.first_border, count = arrangement_.num_border;
  Panel loaded(rows.width(), first);
  for (int f = 0; f < count_of(covariances_); ++f) {
    const Place& place = arrangement_.places[f];
    if (place.role != Role::border) load_effects(context_, place, covariances_[f], rows, loaded);
  }
  const Matrix rest =
      rows.columns(first, count) - lane_products(context_, loaded, scores_, 0, first).leftCols(count);
  return equations_.absorb(rows, tolerance_, {}, nullptr).explained.diagonal() + border_variances(rest);
}

}  // namespace lmmcore::iterative
