#include "fit/henderson3.h"

#include <numeric>
#include <tuple>

#include "optimize/steps.h"

namespace lmmcore {
namespace {

// The variance that stands for infinity, in units of what the data can resolve. Rounding grows with it,
// and the distance from the limit, after extrapolation, falls with its square.
constexpr double kNearlyFixed = 1e7;
// A component that keeps less than this share of its sum of squares adds nothing to the earlier ones.
constexpr double kNothingNew = 1e-9;

// y'P y, tr P, and then tr(Z_k'P Z_k) by cone. `spans` has, by factor, the projector on the columns that
// have entered, times the variance that it can resolve.
Vector reduction_at(Solver& engine, const Space& space, const Covariances& spans, double multiple,
                    double degrees) {
  Covariances covariances;
  Directions directions = space.directions(unit_scalings(space), 1);
  for (int f = 0; f < count_of(spans); ++f) {
    covariances.push_back(multiple * spans[f]);
    directions[f].conservativeResize(Eigen::NoChange, directions[f].cols() + 1);
    directions[f].rightCols(1) = ConstVectorView(covariances[f].data(), covariances[f].size());
  }
  if (engine.evaluate(covariances) == kInfinity)
    throw Error("Henderson's method III lost all precision on this design. Use method='reml'.");
  const Vector trace = engine.differentiate(directions, Detail::none).trace;
  Vector sums(2 + space.cones.size());
  sums[0] = engine.residual_squares();
  sums[1] = degrees;  // tr(P V) = n - p
  for (Index f = 0, a = 0, c = 2; f < count_of(spans); ++f) {
    for (Index own = 1; own < directions[f].cols(); ++own) sums[c++] = trace[a++];
    sums[1] -= trace[a++];
  }
  return sums;
}

// Adds a cone's columns to an orthonormal basis of its factor's, and to the span.
void enter_cone(const Cone& cone, std::vector<Vector>& basis, Matrix& span) {
  for (const Matrix& loading : cone.to_conditioned) {
    Vector rest = loading;
    for (int twice = 0; twice < 2; ++twice) {
      for (const Vector& axis : basis) rest -= axis * axis.dot(rest);
    }
    if (rest.norm() <= 1e-7 * loading.norm()) continue;
    const Vector& axis = basis.emplace_back(rest.normalized());
    span += cone.resolution * small_product(axis, axis.transpose());
  }
}

std::vector<int> entry_order(const Space& space) {
  std::vector<int> order(space.cones.size());
  std::iota(order.begin(), order.end(), 0);
  const auto key = [&](int c) {
    const Cone& cone = space.cones[c];
    return std::tuple(cone.num_levels * count_of(cone.to_conditioned), cone.term, c);
  };
  std::sort(order.begin(), order.end(), [&](int a, int b) { return key(a) < key(b); });
  return order;
}

}  // namespace

MomentEstimates henderson3(const Model& model, const Problem& problem) {
  const Design& design = model.design();
  const Space& space = model.parameters().space();
  const std::optional<double> sigma = design.spec().sigma;
  const double degrees = problem.criterion().degrees;
  const int count = count_of(space.cones);
  const std::vector<int> order = entry_order(space);

  const std::unique_ptr<Solver> solver = problem.new_engine({true, degrees, 1.0, 0});
  Solver& engine = *solver;
  Covariances spans = space.covariances(space.multiple_of_identity(0));
  std::vector<std::vector<Vector>> bases(spans.size());
  std::vector<Vector> stages{reduction_at(engine, space, spans, 0, degrees)};
  for (const int c : order) {
    const Cone& cone = space.cones[c];
    if (stages.back()[2 + c] <= kNothingNew * static_cast<double>(design.num_observations())) {
      throw Error("Henderson's method III cannot estimate a variance of '" +
                  design.spec().terms[cone.term].name +
                  "': its columns add nothing to the fixed effects and the coarser random terms. Take the "
                  "term out, or use method='reml'.");
    }
    enter_cone(cone, bases[cone.factor], spans[cone.factor]);
    const Vector near = reduction_at(engine, space, spans, kNearlyFixed, degrees);
    stages.push_back(2 * reduction_at(engine, space, spans, 2 * kNearlyFixed, degrees) - near);
  }

  // The equations are triangular but for terms that vanish in the limit, which a second sweep takes in.
  const Vector& last = stages.back();
  if (!sigma && last[1] < 0.5) {
    throw Error(
        "Henderson's method III needs residual degrees of freedom, but with the random effects as fixed ones "
        "the model fits every row. Use fewer effects, or method='reml'.");
  }
  Vector unknowns = Vector::Zero(1 + count);  // sigma^2, then by cone
  const auto unexplained = [&](const Vector& sums) { return sums[0] - sums.tail(1 + count).dot(unknowns); };
  for (int sweep = 0; sweep < 3; ++sweep) {
    unknowns[0] = sigma ? *sigma * *sigma : unknowns[0] + unexplained(last) / last[1];
    for (int i = count - 1; i >= 0; --i) {
      const Vector reduction = stages[i] - last;
      unknowns[1 + order[i]] += unexplained(reduction) / reduction[2 + order[i]];
    }
  }
  if (!sigma && !(unknowns[0] * last[1] > 1e-12 * stages[0][0])) problem.refuse_exact_fit();

  MomentEstimates result{unknowns[0], space.multiple_of_identity(0), {}, 1 + 2 * count};
  std::vector<Index> first{0};
  for (const TermSpec& term : design.spec().terms) first.push_back(first.back() + count_of(term.columns));
  result.raw = Matrix::Zero(first.back(), 1);
  for (int c = 0; c < count; ++c) {
    result.point[c].values[0] = std::max(unknowns[1 + c], 0.0) / unknowns[0];
    for (const Matrix& map : space.cones[c].to_given)
      result.raw.middleRows(first[space.cones[c].term], map.rows()) += unknowns[1 + c] * map.cwiseAbs2();
  }
  return result;
}

}  // namespace lmmcore
