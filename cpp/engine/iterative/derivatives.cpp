// The score and the informations. With the notation of equations.h, the diagonal blocks of Z'Va^-1 Z are
//
//     J G - J (O Omega O) J'  for an iterated level,        J G - J (B Omega B') J'  for one of the leaf,
//
// and T is that matrix less the squares of the border's explained scores.
#include <cmath>

#include "engine/iterative/solver.h"

namespace lmmcore::iterative {
namespace {

// The relative error of the average information is the square of the first.
constexpr double kInformationTolerance = 1e-5, kSampledTolerance = 1e-4;
// F is estimated from at least so many products of a level and a probe, which leaves an error of a few
// thousandths. A factor with no more levels than that takes probes gets unit vectors, and no error.
constexpr Index kLeastLevelProbes = 16384;

std::vector<Index> first_directions(const Directions& directions) {
  std::vector<Index> first{0};
  for (const Matrix& own : directions) first.push_back(first.back() + own.cols());
  return first;
}

// The factor's effects in `out`, `step` apart, become E times those in `in`, level by level.
void move_effects(const Place& place, const double* direction, const double* in, Index in_step, double* out,
                  Index step) {
  const Index k = place.size;
  for (Index first = place.first; first < place.first + place.count(); first += k) {
    for (Index u = 0; u < k; ++u) {
      double sum = 0;
      for (Index v = 0; v < k; ++v) sum += direction[u * k + v] * in[(first + v) * in_step];
      out[(first + u) * step] = sum;
    }
  }
}

// The sum over a factor's levels and the lanes of a[u] b[v], at (v, u).
Matrix level_products(const Context& context, const Place& place, const Panel& a, const Panel& b) {
  constexpr Index kLevels = Chunk::kMostLevels;
  const Index k = place.size, width = a.width();
  const Vector sums = sum_over(
      context, (place.num_levels + kLevels - 1) / kLevels, static_cast<double>(place.count() * k * width),
      k * k * width, [&](Index item, int, double* sum) {
        const Index first = place.first + item * kLevels * k;
        context.kernels->panels->dots(std::min(kLevels, place.num_levels - item * kLevels), place.size,
                                      a.at(first), b.at(first), width, sum);
      });
  const Matrix totals = ConstMatrixView(sums.data(), width, k * k).colwise().sum();
  return ConstMatrixView(totals.data(), k, k);
}

}  // namespace

IterativeSolver::Weighed IterativeSolver::weigh(const Panel& effects, double tolerance, Index limit) {
  const Index width = effects.width(), first = arrangement_.first_border, count = arrangement_.num_border;
  const Index num_small = arrangement_.num_border_effects;
  Weighed result{Panel(width, arrangement_.num_effects()), {}, {}};
  const Matrix excess = equations_.weigh(effects, tolerance, result.scores);
  // h'Va^-1 U, for the part of h = Z e that is not on the border.
  const Matrix across = lane_products(context_, effects, scores_, 0, first).leftCols(count);
  result.scores.columns(first, num_small) = across.leftCols(num_small);
  const Matrix own = effects.columns(first, num_small);
  result.coefficients =
      solve_border(across + product(context_, own, gamma().topLeftCorner(num_small, count)), limit);
  Matrix weights = Matrix::Zero(width, count);
  weights.leftCols(num_small) = own;
  weights.leftCols(limit) -= result.coefficients;
  if (count > 0) mix_lanes(context_, weights, scores_, true, result.scores);
  const Matrix products = lane_products(context_, effects, result.scores, 0, effects.count()) - excess;
  result.products = (products + products.transpose()) / 2;
  return result;
}

std::vector<Matrix> IterativeSolver::known_traces(const Panel& explained) {
  std::vector<Matrix> traces;
  std::vector<Index> offsets{0};
  for (const Place& place : arrangement_.places) offsets.push_back(offsets.back() + place.size * place.size);
  const Index step = equations_.step(kPanelStep);
  const Vector sums = equations_.sum_chunks(
      arrangement_.all_chunks, kPanelStep, crossings_.num_link_numbers, offsets.back(),
      [&](const Chunk& chunk, double* scratch, double* sum) {
        const Index k = chunk.size;
        VectorView own(sum + offsets[chunk.factor], k * k);
        if (arrangement_.places[chunk.factor].role == Role::border) {
          for (Index at = chunk.first; at < chunk.first + chunk.count(); at += k)
            MatrixView(own.data(), k, k) +=
                scores_.columns(at, k).middleRows(at - arrangement_.first_border, k);
          return;
        }
        const double* precision = equations_.blocks(Equations::kPrecision, chunk);
        if (chunk.factor == 0) {
          equations_.sandwich_leaf(chunk, Equations::kShrinker, scratch, scratch + step);
          VectorView through(scratch, k * chunk.count());
          through = ConstVectorView(precision, through.size()) - through;
          precision = scratch;
        }
        own += ConstMatrixView(precision, k * k, chunk.num_levels).rowwise().sum();
      });
  for (int f = 0; f < count_of(arrangement_.places); ++f) {
    const Place& place = arrangement_.places[f];
    traces.push_back(ConstMatrixView(&sums[offsets[f]], place.size, place.size) -
                     level_products(context_, place, explained, explained));
  }
  return traces;
}

// F between the directions of the border's factors, whose part of T is at hand. The rest is zero.
Matrix IterativeSolver::border_products(const Directions& directions, const Panel& explained) const {
  const Index count = arrangement_.num_border_effects, first = arrangement_.first_border;
  const Matrix t =
      gamma().topLeftCorner(count, count) -
      product(context_, explained.columns(first, count).transpose(), explained.columns(first, count));
  const std::vector<Index> starts = first_directions(directions);
  std::vector<std::pair<Index, Matrix>> moved;  // E T
  for (const int f : arrangement_.bordering) {
    Place place = arrangement_.places[f];
    place.first -= first;
    for (Index a = 0; a < directions[f].cols(); ++a) {
      Matrix& own = moved.emplace_back(starts[f] + a, Matrix::Zero(count, count)).second;
      for (Index j = 0; j < count; ++j) move_effects(place, &directions[f](0, a), &t(0, j), 1, &own(0, j), 1);
    }
  }
  Matrix products = Matrix::Zero(starts.back(), starts.back());
  for (const auto& [a, left] : moved) {
    for (const auto& [b, right] : moved) products(a, b) = left.cwiseProduct(right.transpose()).sum();
  }
  return products;
}

// Let s_u = T z, for signs z on effect u of each level of one factor. For its direction E_a and any E_b, F_ab
// is the mean of the sum of E_a[u, v] s_u'E_b s_v. Of two factors, the smaller is probed.
Matrix IterativeSolver::sampled_products(const Directions& directions) {
  const std::vector<Index> starts = first_directions(directions);
  Matrix products = Matrix::Zero(starts.back(), starts.back());
  for (int f = 0; f < count_of(directions); ++f) {
    const Place& place = arrangement_.places[f];
    if (directions[f].cols() == 0) continue;
    const Index k = place.size, wanted = round_up(kLeastLevelProbes / place.num_levels + 1, kProbesAtOnce);
    const bool is_exact = place.num_levels <= wanted;
    for (int panel = 0; panel * kProbesAtOnce < std::min<Index>(wanted, place.num_levels); ++panel) {
      std::vector<Panel> scores;
      for (Index u = 0; u < k; ++u) {
        Panel probes = Panel::zeros(kProbesAtOnce, arrangement_.num_effects());
        for (Index level = 0; level < place.num_levels; ++level) {
          double* own = probes.at(place.first + level * k + u);
          if (!is_exact) draw_signs(sampling_.seed, panel, place.first + level, own);
          if (is_exact && level / kProbesAtOnce == panel) own[level % kProbesAtOnce] = 1;
        }
        scores.push_back(weigh(probes, is_exact ? tolerance_ : kSampledTolerance, limit()).scores);
      }
      for (int g = 0; g <= f; ++g) {
        for (Index entry = 0; entry < k * k; ++entry) {
          const Matrix sums =
              level_products(context_, arrangement_.places[g], scores[entry % k], scores[entry / k]);
          const Vector along =
              directions[g].transpose().lazyProduct(ConstVectorView(sums.data(), sums.size())) /
              static_cast<double>(is_exact ? 1 : wanted);
          products.block(starts[f], starts[g], directions[f].cols(), along.size()) +=
              directions[f].row(entry).transpose().lazyProduct(along.transpose());
        }
      }
    }
  }
  dense::mirror_lower(products);
  return products;
}

Derivatives IterativeSolver::differentiate(const Directions& directions, Detail detail) {
  const auto is_same = [](const Matrix& a, const Matrix& b) { return a.cols() == b.cols() && a == b; };
  const std::vector<Index> starts = first_directions(directions);
  const Index m = starts.back();
  if (!remembered_ || !std::ranges::equal(remembered_->directions, directions, is_same)) {
    const double variance = residual_variance();
    const Panel explained = explained_scores(limit());
    std::vector<Matrix> traces = known_traces(explained);
    if (is_sampled()) differentiated_ = sample();
    Matrix by_probe(is_sampled() ? sample().log_det.size() : 0, m);
    Derivatives d{Vector(m), Vector(m), Matrix(), border_products(directions, explained),
                  criterion_.profiled()};
    const Vector& u = response_scores();
    Panel moved = Panel::zeros(std::max<Index>(m, 1), u.size());
    for (int f = 0; f < count_of(directions); ++f) {
      const Place& place = arrangement_.places[f];
      const Index k = place.size, count = directions[f].cols();
      if (is_sampled()) {
        const Matrix mean = sample().traces[f].colwise().mean();
        traces[f] -= ConstMatrixView(mean.data(), k, k);
        by_probe.middleCols(starts[f], count) =
            (sample().traces[f].rowwise() - mean.row(0)).lazyProduct(directions[f]);
      }
      const ConstMatrixView own(u.data() + place.first, k, place.num_levels);
      const Matrix squares = own.lazyProduct(own.transpose()) / variance;
      d.slopes.push_back((traces[f] + traces[f].transpose()) / 2 - squares);
      d.trace.segment(starts[f], count) =
          directions[f].transpose().lazyProduct(ConstVectorView(traces[f].data(), k * k));
      d.quadratic.segment(starts[f], count) =
          directions[f].transpose().lazyProduct(ConstVectorView(squares.data(), k * k));
      d.is_complete.insert(d.is_complete.end(), count, place.role == Role::border);
      for (Index a = 0; a < count; ++a)
        move_effects(place, &directions[f](0, a), u.data(), 1, moved.at(0) + starts[f] + a, moved.width());
    }
    const Weighed weighed = weigh(moved, kInformationTolerance, arrangement_.num_border);
    d.moved = weighed.products.topLeftCorner(m, m) / variance;
    d.coefficient_slopes = weighed.coefficients.topRightCorner(m, arrangement_.num_fixed()).transpose();
    if (is_sampled()) {
      const auto count = static_cast<double>(by_probe.rows());
      d.trace_covariance = by_probe.transpose().lazyProduct(by_probe) / (count * (count - 1));
    }
    remembered_ = {directions, std::move(d)};
  }
  Derivatives result = remembered_->derivatives;
  if (detail != Detail::rough) {
    result.products = detail == Detail::none ? Matrix() : sampled_products(directions);
    result.is_complete.clear();
    result.is_differenced = true;
  }
  return result;
}

// The scores Z'V^-1 X Phi L' are a combination of those of the border.
ContrastDerivatives IterativeSolver::differentiate_contrasts(const Directions& directions,
                                                             const Matrix& contrasts,
                                                             const Matrix& combinations) {
  const Index count = contrasts.rows(), order = arrangement_.num_border;
  Matrix rows = Matrix::Zero(count, order);
  rows.rightCols(arrangement_.num_fixed()) = contrasts;
  const Matrix half = forward_border(rows, order);
  ContrastDerivatives result{product(context_, half, half.transpose()), {}, Matrix::Zero(count, count)};
  Panel scores = Panel::zeros(count, arrangement_.num_effects()), moved = scores.copy();
  if (order > 0) mix_lanes(context_, padded(solve_border(rows, order)), scores_, false, scores);
  const auto move = [&](const Place& place, const double* direction) {
    for (Index lane = 0; lane < count; ++lane)
      move_effects(place, direction, scores.at(0) + lane, scores.width(), moved.at(0) + lane, moved.width());
  };
  for (int f = 0; f < count_of(directions); ++f) {
    const Place& place = arrangement_.places[f];
    for (Index a = 0; a < directions[f].cols(); ++a) {
      move(place, &directions[f](0, a));
      result.first.push_back(
          lane_products(context_, moved, scores, place.first, place.count()).topLeftCorner(count, count));
    }
  }
  const std::vector<Index> starts = first_directions(directions);
  for (Index w = 0; w < combinations.cols(); ++w) {
    for (int f = 0; f < count_of(directions); ++f) {
      const Vector direction =
          directions[f].lazyProduct(combinations.col(w).segment(starts[f], directions[f].cols()));
      move(arrangement_.places[f], direction.data());
    }
    result.second += weigh(moved, kInformationTolerance, order).products.topLeftCorner(count, count);
  }
  require_solved(*this);
  return result;
}

}  // namespace lmmcore::iterative
