// Conjugate gradients on S = I + H'O H. Each lane has its own step lengths, and all share the passes over O.
#include "engine/iterative/equations.h"

namespace lmmcore::iterative {
namespace {

// Sound designs take 5 to 50.
constexpr int kMostIterations = 1000;
// The first step leaves about (S - I) g, which is all that a probe measures, however small it is. So its
// residual must also fall to this share of that.
constexpr double kShareOfFirst = 0.01;

}  // namespace

Solved Equations::solve(const Panel& right, double tolerance, Panel start, bool with_steps) {
  const Index width = right.width(), order = arrangement_.num_iterated;
  const std::vector<Chunk>& chunks = arrangement_.iterated_chunks;
  const Vector ones = Vector::Ones(width);
  Solved result{Panel::zeros(width, order), right.copy(), Panel::zeros(width, order), {}, {}, {}};
  const bool has_start = !start.empty();
  Panel direction = has_start ? std::move(start) : right.copy();
  Panel effects = scaled(kHalf, direction), coupled(width, order), image(width, order);

  const auto combine = [&](const Chunk& chunk, const Vector& of_x, const Panel& x, const Vector& of_y,
                           Panel& y) {
    kernels_.combine(chunk.count(), width, of_x.data(), x.at(chunk.first), of_y.data(), y.at(chunk.first));
  };
  const auto add_dots = [&](const Chunk& chunk, const Panel& a, const Panel& b, double* sum) {
    kernels_.dots(chunk.count(), 1, a.at(chunk.first), b.at(chunk.first), width, sum);
  };
  // Finds S p for the direction p, and returns p'S p.
  const auto apply = [&] {
    prepare_coupling(effects);
    return sum_chunks(
        chunks, width, crossings_.num_applied_numbers, width, [&](const Chunk& chunk, double*, double* sum) {
          couple(chunk, effects, coupled.at(chunk.first));
          std::copy_n(direction.at(chunk.first), chunk.count() * width, image.at(chunk.first));
          scale(kHalf, chunk, coupled.at(chunk.first), width, image.at(chunk.first), Update::add, true);
          add_dots(chunk, direction, image, sum);
        });
  };
  // Returns the squared residuals.
  const auto advance = [&](const Vector& lengths) {
    const Vector backward = -lengths;
    return sum_chunks(chunks, width, static_cast<double>(order), width,
                      [&](const Chunk& chunk, double*, double* sum) {
                        combine(chunk, lengths, direction, ones, result.x);
                        combine(chunk, lengths, coupled, ones, result.coupled);
                        combine(chunk, backward, image, ones, result.residual);
                        add_dots(chunk, result.residual, result.residual, sum);
                      });
  };
  const auto turn = [&](const Vector& ratios) {
    for_each_chunk(chunks, width, 0, [&](const Chunk& chunk, double*) {
      combine(chunk, ones, result.residual, ratios, direction);
      scale(kHalf, chunk, direction.at(chunk.first), width, effects.at(chunk.first));
    });
  };

  Vector squares = sum_chunks(chunks, width, 0, width, [&](const Chunk& chunk, double*, double* sum) {
    add_dots(chunk, right, right, sum);
  });
  Vector wanted = tolerance * tolerance * squares;
  if (has_start) {
    apply();
    squares = advance((wanted.array() > 0).cast<double>());
    turn(Vector::Zero(width));
  }
  for (int iteration = 0; !(squares.array() <= wanted.array()).all(); ++iteration) {
    context_.poll();
    const Vector curvatures = apply();
    if (with_steps && iteration == 0) result.first_coupled = coupled.copy();
    // A lane that has converged rests, so that its result does not depend on the others.
    Vector lengths = Vector::Zero(width), ratios = lengths;
    bool is_broken = iteration == kMostIterations;
    for (Index lane = 0; lane < width; ++lane) {
      if (squares[lane] <= wanted[lane]) continue;
      lengths[lane] = squares[lane] / curvatures[lane];
      is_broken |= !(curvatures[lane] > 0);
    }
    if (is_broken) {
      is_solved_ = false;
      break;
    }
    const Vector next = advance(lengths);
    for (Index lane = 0; lane < width; ++lane)
      ratios[lane] = lengths[lane] > 0 ? next[lane] / squares[lane] : 0;
    squares = next;
    turn(ratios);
    if (!with_steps) continue;
    if (iteration == 0) wanted = wanted.cwiseMin(kShareOfFirst * kShareOfFirst * squares);
    result.lengths.push_back(std::move(lengths));
    result.ratios.push_back(std::move(ratios));
  }
  return result;
}

}  // namespace lmmcore::iterative
