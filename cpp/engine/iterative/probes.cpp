#include "engine/iterative/probes.h"

#include <cmath>

namespace lmmcore::iterative {
namespace {

// The length of a probe's residual. A trace is then off by far less than this many standard errors.
constexpr double kProbeResidual = 0.05;
// Relative to the probe. A small system must not stop so early that many probes would show a bias.
constexpr double kLoosest = 1e-3;

// The finaliser of Steele, Lea and Flood's SplitMix64.
uint64_t scrambled(uint64_t bits) {
  bits += 0x9e3779b97f4a7c15;
  bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
  return bits ^ (bits >> 31);
}

// The eigenvalues of a symmetric tridiagonal matrix, in place of its diagonal, and the first entry of each
// eigenvector: the nodes of a Gauss rule and the roots of its weights (Golub and Welsch). It takes QR steps
// with Wilkinson's shift. Eigen would find the whole eigenvectors, at a cubic cost.
Vector diagonalise(Vector& diagonal, Vector beside) {
  constexpr int kMostStepsForEach = 30;
  Vector first = Vector::Unit(diagonal.size(), 0);
  const auto is_split = [&](Index i) {
    return std::abs(beside[i]) <= kEpsilon * (std::abs(diagonal[i]) + std::abs(diagonal[i + 1]));
  };
  for (Index last = diagonal.size() - 1, steps = 0;
       last > 0 && steps < kMostStepsForEach * diagonal.size();) {
    if (is_split(last - 1)) {
      --last;
      continue;
    }
    ++steps;
    Index start = last - 1;
    while (start > 0 && !is_split(start - 1)) --start;
    const double half = (diagonal[last - 1] - diagonal[last]) / 2, corner = beside[last - 1];
    const double shift =
        diagonal[last] - corner * corner / (half + std::copysign(std::hypot(half, corner), half));
    double x = diagonal[start] - shift, bulge = beside[start];
    for (Index i = start; i < last; ++i) {
      const double length = std::sqrt(x * x + bulge * bulge);
      if (length == 0) break;
      const double c = x / length, s = bulge / length, a = diagonal[i], b = beside[i], d = diagonal[i + 1];
      if (i > start) beside[i - 1] = length;
      diagonal[i] = c * c * a + 2 * c * s * b + s * s * d;
      diagonal[i + 1] = a + d - diagonal[i];
      x = beside[i] = c * s * (d - a) + (c * c - s * s) * b;
      const double upper = first[i];
      first[i] = c * upper + s * first[i + 1];
      first[i + 1] = c * first[i + 1] - s * upper;
      if (i + 1 == last) break;
      bulge = s * beside[i + 1];
      beside[i + 1] *= c;
    }
  }
  return first;
}

}  // namespace

void draw_signs(uint64_t seed, int panel, Index effect, double* signs) {
  const uint64_t bits = scrambled(scrambled(scrambled(seed) + panel) + effect);
  for (int lane = 0; lane < kProbesAtOnce; ++lane)
    signs[lane] = static_cast<double>((bits >> lane & 1) * 2) - 1;
}

Panel random_signs(Index order, uint64_t seed, int panel) {
  Panel signs(kProbesAtOnce, order);
  for (Index effect = 0; effect < order; ++effect) draw_signs(seed, panel, effect, signs.at(effect));
  return signs;
}

Probes::Probes(Equations& equations, const Panel& probes)
    : Probes(equations, probes, std::min(kLoosest, kProbeResidual / std::sqrt(probes.count()))) {}

Probes::Probes(Equations& equations, const Panel& probes, double tolerance)
    : equations_(equations),
      solved_(equations.solve(probes, tolerance, {}, true)),
      effects_(equations.scaled(Equations::kHalf, probes)) {
  // Probes of zeros take no step.
  if (solved_.first_coupled.empty()) solved_.first_coupled = Panel::zeros(kProbesAtOnce, probes.count());
  solved_.x.columns(0, probes.count()) -= probes.columns(0, probes.count());
  rest_ = equations.scaled(Equations::kHalf, solved_.x);
}

// The step lengths a and the ratios b give Lanczos' matrix: 1/a_i + b_(i-1)/a_(i-1) on the diagonal, and
// sqrt(b_i)/a_i beside it.
Probes::Quadrature Probes::quadrature() const {
  Quadrature result{Vector::Zero(kProbesAtOnce), Vector::Zero(kProbesAtOnce), 0};
  const auto &lengths = solved_.lengths, &ratios = solved_.ratios;
  for (int lane = 0; lane < kProbesAtOnce; ++lane) {
    int count = 0;
    while (count < count_of(lengths) && lengths[count][lane] > 0) ++count;
    if (count == 0) continue;
    Vector nodes(count), beside(count);
    for (int i = 0; i < count; ++i) {
      nodes[i] = 1 / lengths[i][lane] + (i > 0 ? ratios[i - 1][lane] / lengths[i - 1][lane] : 0);
      beside[i] = std::sqrt(ratios[i][lane]) / lengths[i][lane];
    }
    const Vector roots = diagonalise(nodes, std::move(beside));
    for (int i = 0; i < count; ++i) {
      const double f = std::log(nodes[i]) - (nodes[i] - 1);
      const double weight = static_cast<double>(effects_.count()) * roots[i] * roots[i];
      result.log_det[lane] += weight * f;
      result.squares[lane] += weight * f * f;
      result.largest = std::max(result.largest, f * f);
    }
  }
  return result;
}

void Probes::load(const Chunk& chunk, Equations::Block block, double* left, double* right,
                  double* scratch) const {
  if (chunk.factor != 0) {
    equations_.scale(block, chunk, solved_.coupled.at(chunk.first), kProbesAtOnce, left);
    equations_.scale(block, chunk, solved_.first_coupled.at(chunk.first), kProbesAtOnce, right);
    return;
  }
  equations_.gather_leaf(chunk, rest_, Update::assign, scratch);
  equations_.scale(block, chunk, scratch, kProbesAtOnce, left);
  equations_.gather_leaf(chunk, effects_, Update::assign, scratch);
  equations_.scale(block, chunk, scratch, kProbesAtOnce, right);
}

}  // namespace lmmcore::iterative
